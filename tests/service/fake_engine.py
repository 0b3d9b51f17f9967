"""An engine that a test steps by hand."""

import json

from workers.core.records import decode, encode
from workers.engines.base import EngineStatus, Outcome, Task
from workers.engines.runner import Runner


class SteppedEngine:
    def __init__(self, size):
        self.size, self.tasks, self.admitted, self.runner = size, [], set(), Runner()

    async def start(self, on_room):
        self.on_room = on_room

    def has_room(self, patience=None):
        self.tasks = [task for task in self.tasks if task.wanted]
        return len(self.tasks) < self.size

    def admit(self, recipe):
        self.admitted.add(recipe.key)

    def submit(self, recipe, chunk, done, on_compiling=None):
        self.tasks.append(task := Task(done, recipe, encode(chunk), on_compiling))
        return task.abandon

    def release(self, recipe):
        self.admitted.remove(recipe.key)

    def status(self):
        return EngineStatus(self.size, len(self.tasks), True, 0, None)

    async def close(self):
        self.tasks.clear()

    def step(self, which=0, failure=None):
        """End one of the running chunks, and return its job's spec."""
        if not self.tasks:
            return None
        task = self.tasks.pop(which % len(self.tasks))
        run = self.runner.run
        task.finish(Outcome(failure=failure) if failure else decode(run(task.recipe.key, task.recipe, task.chunk)))
        self.on_room()
        return json.loads(task.recipe.document)
