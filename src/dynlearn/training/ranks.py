"""Data-parallel runs. The first rank starts the others, which only compute.

Lightning's own launcher would repeat the whole command line, sweep and all.
"""

import json
import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from dynlearn.config.plugins import Registrations
from dynlearn.config.tree import Config
from dynlearn.environment import environment
from dynlearn.errors import RunFailed


@contextmanager
def joined(rank: int, ranks: int, port: int) -> Iterator[None]:
    """Be one of `ranks` processes that meet on a local port. Lightning then starts no others."""
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": ranks}
    place |= {"RANK": rank, "LOCAL_RANK": rank, "NODE_RANK": 0, "GROUP_RANK": 0}
    place["GLOO_SOCKET_IFNAME"] = os.environ.get("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    with environment(place):
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        dist.init_process_group(backend, rank=rank, world_size=ranks, timeout=timedelta(hours=2))
        try:
            yield
        finally:
            dist.destroy_process_group()


@contextmanager
def with_followers(config: Config, folder: str | None) -> Iterator[None]:
    """Run the block as rank 0. The others resume from `folder`, or load the model of `source`."""
    ranks = config["trainer"]["devices"]
    if ranks == 1:
        yield
        return
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    followers = []
    try:
        for rank in range(1, ranks):
            # In a session of its own, a follower is spared the Ctrl-C that rank 0 must answer.
            follower = subprocess.Popen(
                [sys.executable, "-m", "dynlearn.training.follower"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
            followers.append(follower)
            order = {"config": config, "folder": folder, "rank": rank, "port": port}
            order["registrations"] = pickle.dumps(Registrations()).hex()
            print(json.dumps(order), file=follower.stdin, flush=True)
        for follower in followers:
            assert follower.stdout is not None
            if follower.stdout.readline().strip() != "ready":
                raise RunFailed("A second rank could not start; its error is above.")
        with joined(0, ranks, port):
            yield
    except RuntimeError as error:
        if not isinstance(error, RunFailed) and "Connection" in str(error):
            raise RunFailed("Another rank stopped; its error, if it gave one, is above.") from None
        raise
    finally:
        for follower in followers:
            follower.kill()
            follower.communicate()
