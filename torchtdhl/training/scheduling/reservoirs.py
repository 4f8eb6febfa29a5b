"""A dense reservoir is slow on a CPU, so its engine is chosen by timing, and its wait announced."""

from dataclasses import replace

from torchtdhl._base.text import duration
from torchtdhl.errors import warn_once
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.training.scheduling.sizes import is_sparse
from torchtdhl.training.scheduling.timing import Say, expected_seconds, usual_steps

# On one core. Each pair of units takes three draws, whether or not it is connected.
_PAIRS_DRAWN_PER_SECOND, _LONG_DRAW_S = 4e7, 45

# Multiplications by a weight of W_rec: about a minute of one core's work.
_MANY_PRODUCTS = 1e12


def is_dense_reservoir(settings: Settings) -> bool:
    return settings.recurrent and not is_sparse(settings)


def is_long_dense_run(settings: Settings) -> bool:
    """Long enough to be worth the seconds that timing it takes."""
    if not is_dense_reservoir(settings):
        return False
    return settings.agents * usual_steps(settings) * settings.hidden_units**2 > _MANY_PRODUCTS


def faster_cpu_engine(settings: Settings, parts: Parts, say: Say | None) -> Settings:
    """Which is the faster at a dense W_rec depends on the CPU, its cores and the agents."""
    if settings.engine == "torch":
        return settings
    engines = (settings, replace(settings, engine="torch"))
    return min(engines, key=lambda engine: expected_seconds(engine, parts, say))


def announce_wait(settings: Settings, parts: Parts, say: Say) -> None:
    say(
        f"A dense reservoir is slow on a CPU: this whole run takes roughly "
        f"{duration(expected_seconds(settings, parts, say))}. "
        "One with --connection-probability 0.01 runs many times as fast: see docs/reservoirs.md."
    )


def warn_of_odd_reservoir(settings: Settings) -> None:
    if not settings.recurrent:
        return
    units, share = settings.hidden_units, settings.connection_probability
    if share * units < 1:
        warn_once(
            f"With connection_probability = {share:g}, the reservoir can expect only "
            f"{share * units**2:.2g} connections among its {units:,} units."
        )
    seconds = units**2 / _PAIRS_DRAWN_PER_SECOND
    if seconds > _LONG_DRAW_S:
        warn_once(
            f"Drawing W_rec for {units:,} units takes roughly {seconds / 60:.0f} minutes, however "
            "sparse it is, and is repeated for each batch of agents."
        )
