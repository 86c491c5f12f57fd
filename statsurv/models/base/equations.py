"""Giving each cause or transition its equation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from statsurv.data.sample import Sample

Value = TypeVar("Value")


def with_equations(sample: Sample, keys: Mapping[str, str]) -> Sample:
    """Keep the equations that `keys` map to, under their new names. Several may share one.

    The causes are known only once incomplete rows are dropped, so this comes after reading.
    """

    def chosen(values: Mapping[str, Value]) -> dict[str, Value]:
        return {new: values[old] for new, old in keys.items() if old in values}

    schema = sample.schema
    schema = replace(schema, designs=chosen(schema.designs), time_terms=chosen(schema.time_terms))
    return replace(sample, schema=schema, exog=chosen(sample.exog))
