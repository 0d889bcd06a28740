"""Print, as pip constraints, the oldest release that a wheel allows of each dependency of its base install."""

import sys
from importlib.metadata import distributions

from packaging.requirements import Requirement


def oldest_requirements(wheel: str) -> list[str]:
    [distribution] = distributions(path=[wheel])
    pins = []
    for line in distribution.requires:
        requirement = Requirement(line)
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue  # it belongs to an extra
        lower_bounds = [bound.version for bound in requirement.specifier if bound.operator in (">=", "==")]
        if not lower_bounds:
            sys.exit(f"{wheel}: {requirement.name} has no lower bound. Give it one in setup.py.")
        pins.append(f"{requirement.name}=={lower_bounds[0]}")
    return pins


if __name__ == "__main__":
    print("\n".join(oldest_requirements(sys.argv[1])))
