"""Reading a few numbers from a device without holding up the work that is queued after them."""

import torch
from torch import Tensor


class Download:
    def __init__(self, values: Tensor) -> None:
        self._values, self._arrived = values, None
        if values.device.type == "cuda":  # a plain read would wait for all that is queued by then
            pinned = torch.empty_like(values, device="cpu", pin_memory=True)
            self._values = pinned.copy_(values, non_blocking=True)
            self._arrived = torch.cuda.current_stream(values.device).record_event()

    def wait(self) -> list[float]:
        if self._arrived is not None:
            self._arrived.synchronize()
        return self._values.tolist()
