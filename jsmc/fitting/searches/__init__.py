"""The ways to climb a likelihood. Each follows `protocol.Search`."""
