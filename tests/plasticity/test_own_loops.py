"""The manual's way to put a local rule in DistributedDataParallel and in a LightningModule."""

import lightning
import pytest
import torch
from forks import Script
from helpers import ROOT, blocks

CLASSES = "\n".join(block for block in blocks(ROOT / "docs/learning.md", "python") if "class " in block)
MANUAL = f"import torch\nimport convexsnn as cs\n{CLASSES}"
TWO_PROCESSES = """
def fit(rank, ranks):
    torch.manual_seed(0)
    model = wrapped = Model()
    if ranks > 1:
        store = torch.distributed.FileStore("store", ranks)
        torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=ranks)
        wrapped = torch.nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.SGD(model.head.parameters(), lr=0.01)
    model.rule.attach(optimizer)
    dale = cs.DaleSNN(2, 1, 5, 5, dtype=torch.float64)
    dale_rule = cs.BoundaryRule(dale)
    dale_rule.attach(optimizer)
    for whole in torch.randn(4, 40, 2):
        x = whole.chunk(ranks)[rank]
        optimizer.zero_grad()
        wrapped(x, x.square().sum(1, keepdim=True)).square().mean().backward()
        dale_rule.observe(x, x[:, :1].sin())
        optimizer.step()
    torch.save(((model.rule.steps, dale_rule.steps), model.state_dict(), dale.state_dict()), f"{rank}-of-{ranks}.pt")


if __name__ == "__main__":
    Model()(torch.ones(1, 2), torch.ones(1, 1))  # so that the kernels are loaded only once
    torch.multiprocessing.start_processes(fit, (2,), nprocs=2, start_method="fork")
    fit(0, 1)
"""


def test_plain_ddp_matches_one_process(tmp_path):
    (tmp_path / "fit.py").write_text(MANUAL + TWO_PROCESSES)
    done = Script("fit.py", cwd=tmp_path).result()
    assert done.returncode == 0, done.stderr
    alone = torch.load(tmp_path / "0-of-1.pt")
    assert alone[0] == (4, 4)
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}-of-2.pt"), alone)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_lightning_module_resumes_to_the_same_weights(tmp_path):
    exec(MANUAL, manual := {})
    batches = [(x, x.square().sum(1, keepdim=True)) for x in torch.randn(3, 40, 2)]

    def fit(epochs, checkpoint=None):
        torch.manual_seed(0)
        module = manual["Training"]()
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, default_root_dir=tmp_path, **quiet)
        trainer.fit(module, torch.utils.data.DataLoader(batches, batch_size=None), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module.state_dict(), module.model.rule.state_dict()

    whole, _ = fit(4), fit(2)
    assert whole[1]["steps"] == 12
    torch.testing.assert_close(fit(4, tmp_path / "2.ckpt"), whole, rtol=0, atol=0)
