"""The model's own transition, as a proposal."""

import dataclasses

import jax

from jsmc._util.options import entry_point
from jsmc.proposals.protocol import Draw, Guide, Series, Step, noise_size_of


def draw_from_model(source: jax.Array, step: Step) -> Draw:
    return step.draw_from(step.law(), source)


def model_noise_size(step: Step, is_required: bool) -> int | None:
    return noise_size_of([step.law()], is_required)


@entry_point
@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """Move each particle by the model's own law (Gordon, Salmond and Smith 1993)."""

    needs_whole_series = False

    def guide(self, key: jax.Array | None, series: Series) -> Guide:
        return Guide(draw_from_model, model_noise_size)
