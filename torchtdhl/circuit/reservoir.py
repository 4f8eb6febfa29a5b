"""The recurrent reservoir."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from torchtdhl.circuit.component import Agents, Stateful, checked, numbered
from torchtdhl.circuit.hidden import as_activation, draw_input_weights, project
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.circuit.recurrent_weights import (
    ROWS_AT_ONCE,
    as_matrix,
    drawn_bands,
    fill_lists,
    list_width,
    sparse_product,
)
from torchtdhl.population import Population
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    ActivationName,
    Count,
    Index,
    NonNegative,
    Number,
    Positive,
    Precision,
)


class StateWithoutMatrices(OrderedDict[str, Any]):
    """As the `destination` of `state_dict`, it gets a sparse reservoir in place of its W_rec."""


class Reservoir(Stateful):
    """A recurrent hidden layer with fixed random weights (Eqs. 22–24).

    Its rates are h = φ(x), where the potential x is driven by u·W_in + λ·tanh(x)·W_rec and by
    noise. A dense W_rec takes 268 MB at 8192 units. With a low `connection_probability`, the module
    keeps only the connections, until you use `recurrent` or load a state.

    Args:
        inputs: The number of input rates u. The default is 49 place cells and 18 cue cells.
        units: The number of hidden units.
        activation: φ, as a module or as "relu", "leaky_relu", "elu", "softplus", "tanh", "sigmoid",
            "linear", "phi_a" or "phi_b".
        agents: The number of agents. A list of indices gives the layer the weights that those
            agents have in a run with this seed.
        gain: λ, the factor on W_rec.
        connection_probability: p, the share of W_rec that is not zero.
        shared: Whether all agents have the same W_rec.
        precision: "float32" or "bfloat16", for W_rec and the product with it.
        dt: The time step Δt, in seconds.
        time_constant: τ of the membrane potential, in seconds. It must be at least `dt`.
        noise: σ, the size of the noise.
        start_noise: The SD of the potentials after `reset`.
        threshold: θ of "phi_a" and "phi_b". Both pass on a drive above θ. Below it, φᴬ is 0 and φᴮ
            is θ.
        leak: The slope of "leaky_relu" below zero.
        excitatory_inputs: K. If it is given, each unit has K weights on [0, 1], and the rest on
            [−1, 0]. By default all are uniform on [−1, 1].
        standardise: Whether to rescale W_in to a mean of 0 and an SD of 1.
        seed: The seed of the weights and the noise.
        generator: A generator to draw the noise from, in place of `seed`.

    Attributes:
        weight: W_in, [agents, inputs, units].
        recurrent: W_rec as [to, from] if it is shared, and else as [agents, to, from].

    Example:
        >>> reservoir = Reservoir(inputs=67, units=256, agents=2)
        >>> reservoir(torch.rand(2, 67)).shape, reservoir.recurrent.shape
        (torch.Size([2, 256]), torch.Size([256, 256]))
    """

    weight: Tensor
    recurrent: Tensor
    sources: Tensor
    strengths: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 67,
        units: Count = Settings.hidden_units,
        activation: ActivationName | nn.Module = "phi_a",
        *,
        agents: Agents = 1,
        gain: NonNegative = Settings.reservoir_gain,
        connection_probability: Annotated[Positive, Field(le=1)] = Settings.connection_probability,
        shared: bool = Settings.shared_reservoir,
        precision: Precision = Settings.reservoir_precision,
        dt: Positive = Settings.dt,
        time_constant: Positive = Settings.membrane_time_constant,
        noise: NonNegative = Settings.reservoir_noise,
        start_noise: NonNegative = Settings.start_noise,
        threshold: Number = Settings.threshold,
        leak: Number = Settings.leak,
        excitatory_inputs: Index | None = None,
        standardise: bool = Settings.standardise_weights,
        seed: Index = 0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        population = Population(seed, numbered(agents))
        self.units = units
        self.gain = gain
        self.activation = as_activation(activation, threshold, leak)
        alpha = euler_alpha(dt, time_constant)
        source = noise_source(seed, generator, "reservoir", population.agents[0])
        self.membrane = Membrane(len(population), units, alpha, noise, start_noise, source)
        weight = draw_input_weights(population, inputs, units, excitatory_inputs, standardise)
        self.register_per_agent("weight", weight, "fixed")

        owners = [None] if shared else population.agents
        self._drawn_from = [(seed, owner, units, connection_probability) for owner in owners]
        self.is_shared, dtype = shared, getattr(torch, precision)
        # A subclass may count on the matrix.
        width = list_width(units, connection_probability) if type(self) is Reservoir else None
        if width is None or not self._draw_lists(width, dtype):
            self._draw_matrices(dtype)

    @torch.no_grad()
    def forward(
        self, inputs: Tensor, noise: Tensor | None = None, alive: Tensor | None = None
    ) -> Tensor:
        """Advance the reservoir by one step.

        Args:
            inputs: The input rates u, [agents, inputs].
            noise: Standard normal draws [agents, units]. By default the module draws its own.
            alive: 0 for a unit that sends nothing to the others, and else 1, [agents, units].

        Returns:
            The rates h, [agents, units].
        """
        self._check("inputs", inputs, *self.weight.shape[:2])
        outgoing = self.membrane.potential.tanh()
        if alive is not None:
            self._check("alive", alive, *outgoing.shape)
            outgoing = outgoing * alive
        feedback = self._feedback(outgoing)
        drive = project(inputs, self.weight).add_(feedback, alpha=self.gain)
        # A copy, as an activation may return its input or change it in place.
        return self.activation(self.membrane(drive, noise).clone())

    def _feedback(self, outgoing: Tensor) -> Tensor:
        if self.is_sparse:
            return sparse_product(outgoing.to(self.strengths.dtype), self.sources, self.strengths)
        recurrent, outgoing = self.recurrent, outgoing.to(self.recurrent.dtype)
        if recurrent.dim() == 3:
            return project(outgoing, recurrent.mT)
        if recurrent.is_cpu and recurrent.dtype == torch.float32 and self.units % ROWS_AT_ONCE == 0:
            # Times a few columns, this is about 30% faster than one product.
            bands = recurrent.view(-1, ROWS_AT_ONCE, self.units)
            columns = outgoing.T.contiguous().expand(len(bands), -1, -1)
            return torch.bmm(bands, columns).view(self.units, -1).T
        return (recurrent @ outgoing.T).T

    def remove_self_connections(self) -> None:
        if self.is_sparse:
            self.strengths[self.sources == torch.arange(self.units)[:, None]] = 0
        else:
            self.recurrent.diagonal(dim1=-2, dim2=-1).zero_()

    # The rest keeps W_rec as lists or as a matrix, and shows it to a user as the matrix.

    @property
    def is_sparse(self) -> bool:
        return "sources" in self._buffers

    def bands(self, index: int) -> Iterator[Tensor]:
        # A sparse W_rec as a matrix, a few rows at a time. A shared one has the index 0.
        sources, strengths = (
            lists.view(-1, *lists.shape[-2:])[index].split(ROWS_AT_ONCE)
            for lists in (self.sources, self.strengths)
        )
        return (as_matrix(*band, self.units) for band in zip(sources, strengths, strict=True))

    def bands_as_drawn(self, index: int) -> Iterator[Tensor]:
        # These differ from `bands` in the sign of some zeros.
        return (band.to(self.strengths.dtype) for band in drawn_bands(*self._drawn_from[index]))

    def _draw_lists(self, width: int, dtype: torch.dtype) -> bool:
        shape = (len(self._drawn_from), self.units, width)
        sources, strengths = torch.zeros(shape, dtype=torch.int32), torch.zeros(shape, dtype=dtype)
        for index, key in enumerate(self._drawn_from):
            if not fill_lists(sources[index], strengths[index], drawn_bands(*key)):
                return False
        self._register("sources", sources[0] if self.is_shared else sources)
        self._register("strengths", strengths[0] if self.is_shared else strengths)
        return True

    def _draw_matrices(self, dtype: torch.dtype) -> None:
        matrices = torch.empty(len(self._drawn_from), self.units, self.units, dtype=dtype)
        for matrix, key in zip(matrices, self._drawn_from, strict=True):
            for rows, band in zip(matrix.split(ROWS_AT_ONCE), drawn_bands(*key), strict=True):
                rows.copy_(band)
        self._register("recurrent", matrices[0] if self.is_shared else matrices)

    def _register(self, name: str, values: Tensor) -> None:
        if self.is_shared:
            self.register_buffer(name, values)
        else:
            self.register_per_agent(name, values, "fixed")

    def _make_dense(self) -> None:
        """A change to the matrix must count, so the matrix then takes the place of the lists."""
        if self.is_sparse:
            matrix = as_matrix(self.sources, self.strengths, self.units)
            for name in ("sources", "strengths"):
                delattr(self, name)
                self._roles.pop(name, None)
            self._register("recurrent", matrix)

    def __getattr__(self, name: str) -> Any:
        if name == "recurrent":
            self._make_dense()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "recurrent":
            self._make_dense()
        super().__setattr__(name, value)

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        self._make_dense()
        super()._load_from_state_dict(*arguments, **keywords)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.is_sparse:
            lists = destination.pop(f"{prefix}sources"), destination.pop(f"{prefix}strengths")
            if isinstance(destination, StateWithoutMatrices):
                destination[f"{prefix}recurrent"] = self
            else:
                destination[f"{prefix}recurrent"] = as_matrix(*lists, self.units)
