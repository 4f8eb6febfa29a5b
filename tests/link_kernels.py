"""`make link-kernels`: link the kernels to today's circuit/ and world/, if the engines agree."""

import sys
from pathlib import Path

import pytest
import tomli_w

HEADING = "# Written by `make link-kernels`. Do not edit it by hand.\n"


def link_kernels(pytest_arguments):
    import conftest

    # As pytest would, before Triton is imported.
    conftest.pytest_collectstart()

    from torchtdhl.usercode.edits import link

    fingerprints = link.current_fingerprints()
    if fingerprints == link.linked_fingerprints():
        print("The kernels are linked to this source already.")
        return 0
    print(f"Checking that the kernels follow {', '.join(link.edited_classes()) or 'the source'}.")
    # With the new link in force, the engines use their kernels and do not fall back.
    link.linked_fingerprints().clear()
    link.linked_fingerprints().update(fingerprints)
    if pytest.main([str(Path(__file__).parent), "-q", "-x", "-m", "agreement", *pytest_arguments]):
        print("The engines disagree, so the link is unchanged. Update the kernels first.")
        return 1
    linked = {"fingerprints": fingerprints, "defaults": link.current_defaults()}
    link.LINK_FILE.write_text(HEADING + tomli_w.dumps(linked), encoding="utf-8", newline="\n")
    print(f"The engines agree. Commit {link.LINK_FILE.name} with your change.")
    return 0


if __name__ == "__main__":
    sys.exit(link_kernels(sys.argv[1:]))
