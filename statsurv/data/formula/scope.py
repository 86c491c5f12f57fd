"""Where a formula finds the names that are not columns."""

from typing import TypeAlias

import patsy

Scope: TypeAlias = patsy.EvalEnvironment


def capture(eval_env: int | Scope = 0, reference: int = 0) -> Scope:
    """Take the names of a caller, `reference` calls above this function's own."""
    return patsy.EvalEnvironment.capture(eval_env, reference=reference + 1)


def scope_of(names: dict[str, object]) -> Scope:
    """Make a scope that holds only these names."""
    return patsy.EvalEnvironment([names])
