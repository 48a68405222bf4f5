"""Real rankers learn a ranking metric, which has no gradient, through a closure."""

import pytest
import sentence_transformers
import torch

from adazeta import ZOOptimizer, adapter_parameters, add_adapters, load_adapters, save_adapters
from tests.support import downloading

# A shop's own names for its wares, which no pretrained model knows.
WARES = {
    "bluebell": "kettle",
    "falcon": "ladder",
    "sunday": "lamp",
    "oslo": "rope",
    "tango": "pump",
}


def bi_encoder():
    model = sentence_transformers.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")

    def scores():
        found = model.encode([*WARES, *WARES.values()], convert_to_tensor=True)
        return found[: len(WARES)] @ found[len(WARES) :].T

    return model, scores


def cross_encoder():
    model = sentence_transformers.CrossEncoder("cross-encoder/ms-marco-MiniLM-L6-v2")
    pairs = [(name, ware) for name in WARES for ware in WARES.values()]
    return model, lambda: model.predict(pairs, convert_to_tensor=True).view(len(WARES), -1)


@pytest.mark.parametrize(("build", "lr"), [(bi_encoder, 2e-3), (cross_encoder, 5e-3)])
def test_a_ranker_improves_and_scores_alike_after_loading(build, lr, tmp_path):
    with downloading("the model"):
        model, scores = build()

    def misranked():
        """One minus the AUC: how often a wrong pair scores above a right one."""
        found = scores()
        wrong = found[~torch.eye(len(WARES), dtype=torch.bool)]
        return float((wrong[:, None] >= found.diagonal()).float().mean())

    pretrained = misranked()
    optimizer = ZOOptimizer(adapter_parameters(add_adapters(model)), lr, eps=1e-2)
    start = misranked()
    for _ in range(30):
        optimizer.step(misranked)
    assert misranked() < 0.9 * min(pretrained, start)
    save_adapters(model, tmp_path)
    fresh, fresh_scores = build()
    load_adapters(fresh, tmp_path)
    torch.testing.assert_close(fresh_scores(), scores())
