"""Jobs of real processes on loopback, and what runs in them."""

import json
import os
import socket
import sys

import torch
import torch.distributed as dist
import transformers

from adazeta import ZOTrainer, adapter_parameters
from adazeta.cli.main import main
from adazeta.settings import flag
from tests.support import processes, tiny_model


def _as_rank(rank, size, port, folder, work, arguments):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), OMP_NUM_THREADS="1")
    os.environ.update(GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0")
    torch.set_num_threads(1)
    with (folder / f"rank-{rank}.txt").open("w") as sys.stderr:
        sys.stdout = sys.stderr
        try:
            code = work(*arguments)
        finally:
            sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    sys.exit(code)


def start(size, folder, work, *arguments):
    """Each rank's output goes to folder/rank-N.txt."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    job = [
        processes().Process(target=_as_rank, args=(rank, size, port, folder, work, arguments))
        for rank in range(size)
    ]
    for process in job:
        process.daemon = True
        process.start()
    return job


def finish(job):
    for process in job:
        process.join(180)
    return [process.exitcode for process in job]


def command(name, flags):
    words = [word for key, value in flags.items() for word in (flag(key), str(value))]
    return main([name, *(word for word in words if word != "True")])


def counting_bytes(name, flags):
    """Prints the size of each message that is summed."""
    all_reduce = dist.all_reduce
    dist.all_reduce = lambda message: print("message", message.nbytes) or all_reduce(message)
    return command(name, flags)


def from_other_seeds(name, flags):
    return command(name, flags | {"seed": os.environ["RANK"]})


def zo_trainer(folder, batch_size):
    ids = torch.randint(3, 300, (13, 6), generator=torch.Generator().manual_seed(0)).tolist()
    rows = [{"input_ids": r, "labels": [-100] * (i % 4) + r[i % 4 :]} for i, r in enumerate(ids)]
    options = {"max_steps": 5, "learning_rate": 1e-2, "per_device_train_batch_size": batch_size}
    options |= {"report_to": "none", "disable_tqdm": True, "use_cpu": True, "save_steps": 5}
    arguments = transformers.TrainingArguments(str(folder), **options)
    trainer = ZOTrainer(tiny_model(), arguments, train_dataset=rows, eps=1e-2, queries=2)
    trainer.train()
    weights = torch.cat([tensor.flatten() for tensor in adapter_parameters(trainer.model)])
    (folder / f"weights-{arguments.process_index}.json").write_text(json.dumps(weights.tolist()))
