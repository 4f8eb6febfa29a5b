"""The settings by topic, in the order of `--help` and of the manual's reference."""

from torchtdhl.models import BUILT_IN_MODELS
from torchtdhl.models.declarations import declared_settings
from torchtdhl.settings.schema import SETTINGS

# A topic runs from the setting that is named here to the next such one, in the order of `Settings`.
_TOPIC_STARTING_AT = {
    "task": "most used",
    "hidden_units": "hidden layer",
    "learning_rate": "learning",
    "dt": "trial and reward",
    "cruise_speed": "body",
    "place_cells_per_side": "place and cue cell",
    "membrane_time_constant": "actor and critic",
    "bump": "working memory",
    "reservoir_gain": "reservoir",
    "engine": "engine and logging",
    "arena": "task layout",
}


def _settings_by_topic() -> dict[str, list[str]]:
    topics: dict[str, list[str]] = {}
    for name in SETTINGS:
        if name in _TOPIC_STARTING_AT:
            topic = _TOPIC_STARTING_AT[name]
            topics[topic] = []
        topics[topic].append(name)
    for model, model_class in BUILT_IN_MODELS.items():
        if names := list(declared_settings(model_class)):
            topics[f"{model.replace('_', '-')} model"] = names
    return topics


TOPICS = _settings_by_topic()
