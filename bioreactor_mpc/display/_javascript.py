"""A model's traced equations, written out as JavaScript."""

from __future__ import annotations

import json

import casadi as ca

from .._errors import SettingsError
from ..models import Model, symbolic

_SAME_NAME = "exp expm1 log log1p sqrt sin cos tan asin acos atan sinh cosh tanh sign floor ceil"
#: For each of CasADi's operations, JavaScript in its operands {0} and {1}.
_OPERATIONS = {
    **{getattr(ca, f"OP_{name.upper()}"): f"Math.{name}({{0}})" for name in _SAME_NAME.split()},
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_INV: "1 / {0}",
    ca.OP_TWICE: "2 * {0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_POW: "{0} ** {1}",
    ca.OP_CONSTPOW: "{0} ** {1}",
    ca.OP_FABS: "Math.abs({0})",
    ca.OP_FMIN: "Math.min({0}, {1})",
    ca.OP_FMAX: "Math.max({0}, {1})",
    ca.OP_LT: "+({0} < {1})",
    ca.OP_LE: "+({0} <= {1})",
    ca.OP_NOT: "+!{0}",
    ca.OP_IF_ELSE_ZERO: "{0} ? {1} : 0",
}


def rates_in_javascript(model: Model) -> str:
    """The body of a function of the arrays `x` and `u` and the time `t` that returns the rates.

    CasADi keeps a function as a list of instructions, each of which fills one numbered register.
    """
    traced = symbolic(model)
    (x, u, _), t = traced.symbols(), ca.SX.sym("t")
    f = ca.Function("rates", [x, u, t], [traced.f(x, u, traced.later(ca.SX(traced.nominal), t))])
    lines = ["const w = [], rates = [];"]
    for i in range(f.n_instructions()):
        operation, given, to = f.instruction_id(i), f.instruction_input(i), f.instruction_output(i)
        if operation == ca.OP_OUTPUT:
            lines.append(f"rates[{to[1]}] = w[{given[0]}];")
            continue
        if operation == ca.OP_INPUT:
            value = (f"x[{given[1]}]", f"u[{given[1]}]", "t")[given[0]]
        elif operation == ca.OP_CONST:
            value = json.dumps(f.instruction_constant(i))
        elif operation in _OPERATIONS:
            value = _OPERATIONS[operation].format(*(f"w[{place}]" for place in given))
        else:
            name = next(n for n in dir(ca) if n.startswith("OP_") and getattr(ca, n) == operation)
            raise SettingsError(f"model uses {name[3:].lower()}, which the browser cannot run.")
        lines.append(f"w[{to[0]}] = {value};")
    return "\n".join([*lines, "return rates;"])
