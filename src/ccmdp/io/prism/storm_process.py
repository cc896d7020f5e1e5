"""The script that runs Storm. It imports nothing of ccmdp, so that it starts quickly.

Its argument is a folder that holds request.json and the files `model` and `with_loops`. It answers there with
model.umb, or with the reason in `refusal`. If Storm dropped the state rewards of states with no command,
with_loops.umb holds them.
"""

from __future__ import annotations

import json
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Any


def _build(path: Path, request: dict[str, Any]) -> Any:
    import stormpy
    from stormpy import developer

    if request["language"] == "umb":
        reading = stormpy.io.UmbImportOptions()
        reading.value_type = stormpy.io.UmbImportValueType.DOUBLE
        reading.build_choice_labeling = reading.build_state_valuations = True
        return stormpy.build_model_from_umb(path, options=reading)
    if request["language"] == "drn":
        reading = stormpy.io.DirectEncodingParserOptions()
        reading.build_choice_labeling = True
        return stormpy.build_model_from_drn(path, options=reading)
    if request["language"] == "jani":
        program = stormpy.parse_jani_model(path)[0]
    else:
        program = stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)
    if request["constants"]:
        program = stormpy.instantiate_constants(program, request["constants"])[0]
    options = stormpy.BuilderOptions(build_full=True)  # with no property, or Storm leaves out what it can
    options.set_build_choice_origins(False)
    # Storm's own exploration checks would catch a variable out of range, but they refuse 13 times 1/13.
    options.set_add_out_of_bounds_state(True)
    exploration = developer.ExplicitModelBuilderOptions[float]()
    exploration.exploration_state_limit = request["limit"]
    description = developer.SymbolicModelDescription(program)
    return developer.make_explicit_model_builder[float](description, options, None, exploration).build()


def _export(model: Any, path: Path) -> None:
    """Write the model's arrays. That is many times faster than walking them through Storm's bindings."""
    import stormpy

    options = stormpy.io.UmbExportOptions()
    options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
    stormpy.io.export_to_umb(model, path, options=options)


def _answer(folder: Path) -> None:
    from stormpy import developer

    developer.set_log_level(developer.LogLevel.OFF)
    request = json.loads((folder / "request.json").read_bytes())
    model = _build(folder / "model", request)
    if model.model_type.name not in ("MDP", "DTMC") or model.supports_uncertainty:
        kind = "n interval model" if model.supports_uncertainty else f" {model.model_type.name}"
        raise ValueError(f"it is a{kind}, and only an mdp or a dtmc can be read.")
    _export(model, folder / "model.umb")
    if (
        (folder / "with_loops").stat().st_size
        and any(rewards.has_state_rewards for rewards in model.reward_models.values())
        and not model.labeling.get_states("deadlock").empty()
    ):
        del model
        _export(_build(folder / "with_loops", request), folder / "with_loops.umb")


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, so it closes when the parent is gone."""
    os.read(0, 1)
    os._exit(1)


def main(folder: Path) -> None:
    """Answer the request in a folder, and end without freeing Storm's memory piece by piece."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for Storm to return
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        _answer(folder)
    except Exception as error:
        text = f"{type(error).__name__}: {getattr(error, 'message', error)}"
        (folder / "refusal").write_text(text, "utf-8", "replace")
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
