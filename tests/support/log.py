"""A region log in a list, applied by a real `Shard`, for tests that need no broker."""

import json

import numpy as np

from nearcast.streams.config import Clock, Policy
from nearcast.streams.state.record_format import encode
from nearcast.streams.state.records import Batch, ListSetup, Release, Tick
from nearcast.streams.state.shard import Refusal, Shard


class Log:
    def __init__(self, clock=Clock.EVENT, top_n=10, **policy):
        self.policy = Policy(clock, top_n, **policy)
        self.models = {}
        self.refusals = []
        self.shard = Shard(self.policy, self.fetch)
        self.forecasts = []
        self.pending = []
        self.calibration = []

    @property
    def region(self):
        return self.shard.regions["town"]

    def fetch(self, release):
        return self.models[release.model]

    def append(self, value):
        for output in self.shard.apply(self.shard.position, value):
            if isinstance(output, Refusal):
                self.refusals.append(output)
                continue
            for product, messages in output.ready.items():
                getattr(self, product).extend(json.loads(message.encode(output.as_released)) for message in messages)
            self.pending += [(product, deferred, output.as_released) for product, deferred in output.deferred.items()]
        return self

    @property
    def outlooks(self):
        return self._deferred("outlooks")

    @property
    def lists(self):
        return self._deferred("lists")

    @property
    def demand(self):
        return self._deferred("demand")

    @property
    def clusters(self):
        return self._deferred("clusters")

    def _deferred(self, wanted):
        """They are worked out as late as they can be."""
        own = [(deferred, release) for product, deferred, release in self.pending if product == wanted]
        return [json.loads(one.encode(release)) for deferred, release in own for one in deferred.result()]

    def set_up(self, *lists):
        return self.append(encode(ListSetup("town", lists)))

    def release(self, model, at=0):
        self.models[model.id] = model
        return self.append(encode(Release("town", model.target, model.id, "", 0, 0, model.end, at, "")))

    def send(self, incidents, at=0):
        return self.append(encode(Batch("town", incidents, np.broadcast_to(at, len(incidents)))))

    def tick(self, time):
        return self.append(encode(Tick("town", time)))

    def restart(self):
        self.shard = Shard.from_bytes(self.shard.to_bytes(), self.policy, self.fetch)
        return self
