"""A stirred tank in which acid, buffer and base are mixed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import DivergenceError, SettingsError
from ._buffer import Buffer
from ._titration import Solution, TitrationCurve


@dataclass(frozen=True, eq=False)
class PHReactor:
    """A pH neutralisation tank, in reaction invariants.

    The states are the invariants ``Wa4`` and ``Wb4`` (mol/L) and the level ``h``. The input is the
    flow of base, and the output is ``pH``. The flows ``q1`` (acid) and ``q2`` (buffer), and a
    pumped outflow ``q4``, are parameters that a run may disturb. The balances are linear in the
    invariants, so each sample is solved exactly.

    Parameters
    ----------
    buffer : Buffer
        The chemistry.
    acid_feed, buffer_feed, base_feed : Solution
        The three streams.
    acid_flow, buffer_flow : float
        The nominal flows, in ml/s.
    area : float
        The cross-section, in cm².
    outflow : float or "overflow"
        A pumped flow in ml/s, with 0 for a fed-batch. An overflow keeps the level constant.
    input_name : str
        What the flow of base is called in a run.
    units : mapping of str to str
        Other labels for ``t``, ``h`` and ``flow``, if the numbers are in other consistent units.

    Examples
    --------
    >>> tank = PHReactor(
    ...     Buffer([6.35, 10.25]),
    ...     acid_feed=Solution(Wa=3e-3),
    ...     buffer_feed=Solution(Wa=-3e-2, Wb=3e-2),
    ...     base_feed=Solution(Wa=-3.05e-3, Wb=5e-5),
    ...     acid_flow=16.6,
    ...     buffer_flow=0.55,
    ...     area=207,
    ... )
    >>> round(tank.titration_curve()(15.6), 3)
    7.026
    """

    buffer: Buffer
    _: KW_ONLY
    acid_feed: Solution
    buffer_feed: Solution
    base_feed: Solution
    acid_flow: float
    buffer_flow: float
    area: float
    outflow: float | Literal["overflow"] = 0.0
    input_name: str = "q3"
    units: Mapping[str, str] = field(default_factory=dict, repr=False)

    states = ("Wa4", "Wb4", "h")
    outputs = ("pH",)

    def __post_init__(self) -> None:
        _checks.instance("buffer", self.buffer, Buffer)
        for name in ("acid_feed", "buffer_feed", "base_feed"):
            _checks.instance(name, getattr(self, name), Solution)
        _checks.non_negative("acid_flow", self.acid_flow)
        _checks.non_negative("buffer_flow", self.buffer_flow)
        _checks.positive("area", self.area)
        if isinstance(self.outflow, str):
            _checks.choice("outflow", self.outflow, ["overflow"])
        else:
            _checks.non_negative("outflow", self.outflow)
        units = {"t": "s", "h": "cm", "flow": "ml/s", "Wa4": "mol/L", "Wb4": "mol/L", **self.units}
        units |= dict.fromkeys(("q1", "q2", "q4", self.input_name), units["flow"])
        object.__setattr__(self, "units", units)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The name of the flow of base."""
        return (self.input_name,)

    @property
    def parameters(self) -> Mapping[str, float]:
        """The nominal flows ``q1``, ``q2`` and, without an overflow, ``q4``."""
        flows = {"q1": self.acid_flow, "q2": self.buffer_flow}
        return flows if isinstance(self.outflow, str) else flows | {"q4": self.outflow}

    def titration_curve(self) -> TitrationCurve:
        """The pH at which the tank settles, against the flow of base, at the nominal flows."""
        total = _checks.positive("acid_flow + buffer_flow", self.acid_flow + self.buffer_flow)
        Wa, Wb = self._load(self.acid_flow, self.buffer_flow, 0.0)
        sample = Solution(Wa=Wa / total, Wb=Wb / total)
        return TitrationCurve(self.buffer, sample=sample, amount=total, titrant=self.base_feed)

    def rates(self, state: ArrayLike, input: ArrayLike) -> Array:
        """The time derivative of the state at the nominal flows; stacked as for `linearise`."""
        Wa, Wb, h, base = self._unstack(state, input)
        inflow = self.acid_flow + self.buffer_flow + base
        acid, total = self._load(self.acid_flow, self.buffer_flow, base)
        rise = 0 * inflow if isinstance(self.outflow, str) else inflow - self.outflow
        columns = [(acid - inflow * Wa) / h, (total - inflow * Wb) / h, rise]
        return np.stack(columns, axis=-1) / self.area

    def linearise(self, state: ArrayLike, input: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """The exact Jacobians A, B, C and D of the rates and the pH, at the nominal flows.

        States of shape (n, 3) with n inputs give n of each, stacked along the first axis.
        """
        Wa, Wb, h, base = self._unstack(state, input)
        volume = self.area * h
        A, B, C, D = (np.zeros((*h.shape, *shape)) for shape in ((3, 3), (3, 1), (1, 3), (1, 1)))
        A[..., 0, 0] = A[..., 1, 1] = -(self.acid_flow + self.buffer_flow + base) / volume
        A[..., :2, 2] = -self.rates(state, input)[..., :2] / h[..., None]
        B[..., 0, 0] = (self.base_feed.Wa - Wa) / volume
        B[..., 1, 0] = (self.base_feed.Wb - Wb) / volume
        B[..., 2, 0] = 0.0 if isinstance(self.outflow, str) else 1 / self.area
        C[..., 0, 0], C[..., 0, 1] = self.buffer.gradient(Wa, Wb)
        return A, B, C, D

    def advance(self, state: Array, input: Array, parameters: Array, duration: float) -> Array:
        """The state after `input` and `parameters` have been held for `duration`."""
        Wa, Wb, h = state.tolist()
        (base,) = input.tolist()
        acid, buffer, *pumped = parameters.tolist()
        if min(acid, buffer, base, *pumped) < 0:
            flows = zip((*self.inputs, *self.parameters), (base, *parameters), strict=True)
            name, flow = min(flows, key=lambda item: item[1])
            raise DivergenceError(
                f"the flow {name} = {flow:.4g} is negative.",
                "Give the controller a lower input bound of zero, and check the disturbances.",
            )
        inflow = acid + buffer + base
        rise = (inflow - pumped[0]) * duration / self.area if pumped else 0.0
        if h + rise <= 0:
            raise DivergenceError("the tank has run dry.", "Lower the outflow.")
        if inflow == 0:
            return np.array([Wa, Wb, h + rise])
        # The distance to the feeds' mixture decays at the rate inflow / volume, and the volume
        # is linear in time: the logarithm is the mean of h(0) / h(t) over the sample.
        dilution = math.log1p(rise / h) / (rise / h) if rise else 1.0
        renewed = -math.expm1(-dilution * inflow * duration / (self.area * h))
        load_a, load_b = self._load(acid, buffer, base)
        return np.array(
            [Wa + renewed * (load_a / inflow - Wa), Wb + renewed * (load_b / inflow - Wb), h + rise]
        )

    def measure(self, state: Array, input: Array, parameters: Array) -> Array:
        """The pH at `state`."""
        Wa, Wb, h = state.tolist()
        if h <= 0:
            raise SettingsError(f"h, the level, must be above zero, not {h:g}.")
        return np.array([self.buffer.pH(Wa, Wb)])

    def _load(self, acid: float, buffer: float, base: Array | float) -> tuple:
        """Flow times invariant, summed over the feeds, for ``Wa`` and for ``Wb``."""
        return (
            acid * self.acid_feed.Wa + buffer * self.buffer_feed.Wa + base * self.base_feed.Wa,
            acid * self.acid_feed.Wb + buffer * self.buffer_feed.Wb + base * self.base_feed.Wb,
        )

    def _unstack(self, state: ArrayLike, input: ArrayLike) -> tuple[Array, Array, Array, Array]:
        states, base = _checks.array("state", state), _checks.array("input", input)
        if states.shape[-1:] != (3,) or 3 * base.size != states.size:
            raise SettingsError(
                f"state must hold Wa4, Wb4 and h for each input, but the shapes are "
                f"{states.shape} and {base.shape}."
            )
        _checks.positive("h, the level,", states[..., 2].min())
        return states[..., 0], states[..., 1], states[..., 2], base.reshape(states.shape[:-1])
