"""The documentation that an operator has in both PyTorch and JAX."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_DATA_TERM = "½ Σ_i s_i (x_i − y_i)²"
_L1_TERM = "l1 Σ_i s_i |x_i|"

#: Each operator's objective, and the arguments in which it has derivatives.
_OPERATORS = {
    "prox_tv1d": (
        f"{_DATA_TERM} + Σ_i lam_i |x_{{i+1}} − x_i| + {_L1_TERM}",
        "`y`, `lam`, `sample_weight` and `l1`",
    ),
    "prox_tv_graph": (
        f"{_DATA_TERM} + lam Σ_(i,j) w_ij |x_i − x_j| + {_L1_TERM}",
        "`y`, `lam`, `edge_weight`, `sample_weight` and `l1`",
    ),
    "prox_tv_grid": (
        f"{_DATA_TERM} + Σ_a lam_a Σ_i |x_{{i+e_a}} − x_i| + {_L1_TERM}",
        "`y`, `lam`, `sample_weight` and `l1`",
    ),
    "prox_tv_complete": (
        f"{_DATA_TERM} + lam Σ_{{i<j}} s_i s_j |x_i − x_j|",
        "`y`, `lam` and `sample_weight`",
    ),
    "prox_sorted_l1": ("½ Σ_i (x_i − y_i)² + Σ_k w_k |x|_(k)", "`y` and `weights`"),
    "prox_group_l2": ("½ Σ_i (x_i − y_i)² + Σ_g lam_g ‖x_g‖₂", "`y` and `lam`"),
}

_REMARKS = {
    "prox_tv_graph": """
`edge_weight` takes the place of the graph's weights w. It has an entry for each row
of ``graph.edges``, so `graph` must then be a `fusedprox.Graph`.
""",
    "prox_tv_grid": "\nA cell is inside `mask` where that is not zero.\n",
}

_TEMPLATE = """{summary}

Minimises, with the arguments of `fusedprox.{name}`, ::

    {objective}
{remark}
Returns
-------
{array_type}
    The minimiser, of the shape of `y`. It has derivatives in {arguments}.

{examples}
"""


def documented(array_type: str) -> Callable[[Function], Function]:
    """Put the shared text between a docstring's summary and its examples."""

    def decorate(function: Function) -> Function:
        if function.__doc__ is not None:
            summary, examples = inspect.cleandoc(function.__doc__).split("\n\n", 1)
            objective, arguments = _OPERATORS[function.__name__]
            function.__doc__ = _TEMPLATE.format(
                summary=summary,
                name=function.__name__,
                objective=objective,
                remark=_REMARKS.get(function.__name__, ""),
                array_type=array_type,
                arguments=arguments,
                examples=examples,
            )
        return function

    return decorate
