"""Programs that were exported with a release, and the schemas that they rest on."""

import shutil
import zipfile

import pytest
import torch
from helpers import ROOT, python

import convexsnn as cs
from convexsnn import layers, solve  # noqa: F401 (loading them defines their ops)

FIXTURES = ROOT / "tests/fixtures/exported"


def assert_as_released(path, release):
    wanted, program = torch.load(FIXTURES / release / "results.pt"), torch.export.load(path).module()
    y = program(wanted["x"])
    y.square().sum().backward()
    torch.testing.assert_close(y, wanted["y"], rtol=1e-3, atol=1e-3)
    for name, gradient in wanted["gradients"].items():
        torch.testing.assert_close(program.get_parameter(name).grad, gradient, rtol=1e-2, atol=1e-3, msg=name)


def test_a_program_of_the_second_release_loads_as_it_is():
    assert_as_released(FIXTURES / "release_2/program.pt2", "release_2")


@pytest.mark.parametrize("release", ["release_1", "release_2"])
def test_an_upgraded_program_gives_the_outputs_and_gradients_of_its_release(release, tmp_path):
    path = shutil.copy(FIXTURES / release / "program.pt2", tmp_path)
    for _ in range(2):  # the second time changes nothing
        cs.upgrade_exported(path, path)
    assert_as_released(path, release)


def test_it_loads_in_a_process_that_imports_only_the_layers(tmp_path):
    cs.upgrade_exported(FIXTURES / "release_1/program.pt2", tmp_path / "new.pt2")
    done = python("-c", f"import convexsnn.layers, torch; torch.export.load({str(tmp_path / 'new.pt2')!r})")
    assert done.returncode == 0, done.stderr


def test_another_file_is_refused_and_nothing_is_written(tmp_path):
    old, new = tmp_path / "old.pt2", tmp_path / "new.pt2"
    with zipfile.ZipFile(tmp_path / "broken.zip", "w") as archive:
        archive.writestr("archive/models/model.json", "{")
    others = [tmp_path / "broken.zip", FIXTURES / "release_1/results.pt"]
    for content in (b"", (FIXTURES / "release_1/program.pt2").read_bytes()[:-99], *(p.read_bytes() for p in others)):
        old.write_bytes(content)
        with pytest.raises(ValueError, match="old.pt2 is not a torch.export program"):
            cs.upgrade_exported(old, new)
    assert not new.exists()


def test_no_released_schema_has_changed_and_every_op_is_listed():
    """A changed op needs a new name. Append its schema to the file, and never edit a line there."""
    released = set((FIXTURES / "schemas.txt").read_text().splitlines())
    ours = (schema for schema in torch._C._jit_get_all_schemas() if schema.name.startswith("convexsnn::"))
    assert set(map(str, ours)) == released


def test_the_second_releases_other_lif_ops_still_work():
    layer, x = cs.LIF(3, 4, synapse=0.5, learn_decay=True, threshold=0.2), torch.randn(6, 2, 3)
    stored = x, layer.input_weight, None, None, layer.raw_decay, None, layer.threshold, layer.raw_synapse, *[None] * 5
    options, ops = (0, True, False, 1, 2.0, True, True, "auto"), torch.ops.convexsnn
    spikes, last, _, tape = ops.lif(*stored, *options)
    run = layer.simulate(x, record=["voltage", "current"])
    torch.testing.assert_close((spikes, tape), (run.spikes, torch.stack([run.voltage, run.current], dim=2)))
    with torch.no_grad():
        _, g_weight, _, _, g_constants, _, _ = ops.lif_backward(
            spikes, None, None, None, tape, False, *stored, *options
        )
        assert ops.lif_check(last, *stored) == 0
        with pytest.raises(ValueError, match="x must be finite"):
            ops.lif_check(last, x / 0, *stored[1:])
    wanted = torch.autograd.grad(run.spikes, [layer.input_weight, layer.raw_decay], spikes.detach())
    torch.testing.assert_close((g_weight, g_constants[0]), wanted)
    assert g_constants.shape == (7, 4)
