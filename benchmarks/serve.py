"""Time runs on request, with whichever torchtdhl is first on the path. See `releases.py`.

It reads a line of settings as JSON, and answers with the seconds and the number of steps.
"""

import json
import sys
import tempfile
import time

import torch

import torchtdhl


class OwnThreeFactorRule(torch.nn.Module):
    def forward(self, weight, pre, post, td_error):
        weight += 1e-6 * td_error[:, None, None] * pre[:, :, None] * post[:, None, :]


class ClippingRule(OwnThreeFactorRule):
    def forward(self, weight, pre, post, td_error):
        super().forward(weight, pre, post, td_error)
        weight.clamp_(-0.01, 0.01)


# JSON cannot hold a module, so a request names it.
MODULES = {"own rule": OwnThreeFactorRule, "clipping rule": ClippingRule, "GELU": torch.nn.GELU}

if __name__ == "__main__":
    for line in sys.stdin:
        settings = {"agents": 1, "workers": 1, "device": "cpu", **json.loads(line)}
        for part in ("actor_rule", "activation"):
            if settings.get(part) in MODULES:
                settings[part] = MODULES[settings[part]]()
        with tempfile.TemporaryDirectory() as out:
            began = time.perf_counter()
            run = torchtdhl.train(out=out, quiet=True, tensorboard=False, figures=False, **settings)
            print(json.dumps([time.perf_counter() - began, run.summary["steps"]]), flush=True)
