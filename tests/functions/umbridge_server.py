"""The `umbridge` package's own server, on loopback. Its arguments are the port and a file for its log of calls."""

import functools
import sys
import threading
import time

import umbridge
from aiohttp import web


class Model(umbridge.Model):
    at_work = 0
    lock = threading.Lock()

    def __init__(self, name, inputs, outputs, evaluate):
        super().__init__(name)
        self.inputs, self.outputs, self.evaluate = inputs, outputs, evaluate

    def get_input_sizes(self, config):
        return self.inputs

    def get_output_sizes(self, config):
        return self.outputs

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        with Model.lock, open(sys.argv[2], "a") as log:
            Model.at_work += 1
            print(Model.at_work, parameters, file=log)
        try:
            return self.evaluate(*parameters, **config)
        finally:
            with Model.lock:
                Model.at_work -= 1


class Bowl(Model):
    def supports_gradient(self):
        return True

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        (a, b), (c,) = parameters
        return [[[2 * a * sens[0], 2 * b * sens[0]], [0.0]], [[sens[0] * c, 0.0], [sens[0] * a + sens[-1]]]][out_wrt][
            in_wrt
        ]


def slow(x, shift=0.0):
    time.sleep(0.01)
    return [[x[0] + shift]]


MODELS = [
    Bowl("two-parts", [2, 1], [1, 2], lambda x, c, **_: [[x[0] ** 2 + x[1] ** 2], [x[0] * c[0], c[0]]]),
    Model("slow", [1], [1], slow),
    Model("misshapen", [1], [1], lambda x, **_: [[1.0, 2.0]]),
    Model("broken", [1], [1], lambda x, **_: [[1 / 0]]),
    Model("undefined", [1], [1], lambda x, **_: [[float("nan")]]),
]

if __name__ == "__main__":
    web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=None)
    umbridge.serve_models(MODELS, int(sys.argv[1]), max_workers=4)
