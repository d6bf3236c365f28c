"""Say the library's messages in the terms of the command line or of a study file, and each only once."""

import re
import sys
from typing import Any

from ..studies.settings import Settings, options

#: The flags of the settings whose names are no plain words.
_FLAGS = {name: option.flag for name, option in options(Settings).items() if name != name.lower()}
_SWITCHES = {name: option.flag for name, option in options(Settings).items() if option.kind is bool}
#: Advice that only a script can follow, and what to do in its place.
_ADVICE = {
    r"Equilibrate with it, then set its frequency.*": "Equilibrate with it first, and then take it out of the System.",
    r", before the Context is made": "",
    r", as with createSystem\(.*?\)": " of the System",
    r", or (?:give the integrator )?scheme='euler'": "",
    r", or a shorter reportInterval": "",
    r"Give the Simulation platformProperties=\S*": "",
    r"Add a Probe to the activity": "Give --probe, or probe in a study file",
    r"with verify\(\)": "with --verify",
    r"Give verify a smaller strength\.": "Test it with a weaker probe.",
    r"holdTime(?!=)": "probeTime",
    r" or an ActiveNoise": " or an ou, psd1 or psd2 drive",
    r"build now makes something else than it did for": "The files given as --system and --structure are not those of",
    r" If build skips anything.*": "",
    r"The Context has": "The System has",
}
#: A user's own text: whatever is quoted, or has a path's separator in it.
_THEIRS = r"""(?<!\w)'[^']*'(?!\w)|"[^"]*"|\S*[/\\]\S*|\w+\.\w+"""


class Voice:
    """Prints messages. With `flags` the settings are called by their flags, and else as in a study file."""

    def __init__(self, *, flags: bool) -> None:
        self._flags = flags
        self._said: list[str] = []

    def worded(self, text: str) -> str:
        for advice, instead in _ADVICE.items():
            text = re.sub(advice, instead, text)

        def reworded(match: re.Match[str]) -> str:
            if name := match["switch"]:
                return f"{_SWITCHES[name]}" if self._flags else f"{name} = true"
            if (name := match["name"]) and self._flags:
                return _FLAGS[name] + " " * bool(match["equals"])
            return match[0]

        switch = rf"(?:the (?:\w*[Rr]eporter) )?\b(?P<switch>{'|'.join(_SWITCHES)})=True"
        return re.sub(
            rf"{switch}|\b(?P<name>{'|'.join(_FLAGS)})(?![\w/\\]|\.\w)(?P<equals>=)?|{_THEIRS}", reworded, text
        )

    def once(self, text: str) -> str | None:
        """Return a message in its new words, or None if it has been said."""
        if any(text in said for said in self._said):
            return None
        self._said.append(text)
        return self.worded(text)

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        if text := self.once(str(message)):
            print(f"warning: {text}", file=sys.stderr)

    def fail(self, error: Exception, advice: str = "") -> None:
        if isinstance(error, OSError) and error.strerror:
            text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        else:
            text = self.worded(str(error))
        print(f"error: {text}{advice}", file=sys.stderr)
