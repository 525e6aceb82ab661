"""The Triton forms on bad input, and what happens when one cannot be trusted. `test_twins.py` compares them."""

import sys
import warnings
from types import FunctionType

import numpy as np
import pytest
import torch

from tests.kernels.support import FUSED, poisoned, replaced
from trgmc_gpu import TrgmcError, TrgmcWarning, kernels
from trgmc_gpu.cli import main
from trgmc_gpu.kernels import forms
from trgmc_gpu.kernels.cases import Cases, leaves

pytest.importorskip("triton")
from triton.runtime import interpreter  # noqa: E402

from trgmc_gpu.kernels import triton as fused
from trgmc_gpu.kernels.triton import common

CPU = torch.device("cpu")
MIN_SIDES = {"even_contrast": 7, "follow_blocks": 10}
# The count, the points, the height and the width; and the share of numbers that are hostile.
SIZES = ((0, 7, 11, 17), 0), ((2, 0, 17, 10), 0), ((1, 1, 1, 1), 0.5), ((1, 8, 3, 40), 0.05), ((2, 21, 10, 11), 0.3)


@pytest.fixture
def run(device, monkeypatch):
    """Runs a Triton form. The interpreter refuses any address outside the launch's own tensors."""
    spans, call = [], common.Kernel.__call__

    def noting(kernel, count, inputs, outputs, *numbers):
        tensors = [getattr(tensor, "on_cpu", tensor) for tensor in (*inputs, *outputs)]
        lengths = [1 + np.dot(np.subtract(tensor.shape, 1), tensor.stride()) for tensor in tensors]
        spans[:] = [(t.data_ptr(), t.data_ptr() + n * t.element_size()) for t, n in zip(tensors, lengths, strict=True)]
        call(kernel, count, inputs, outputs, *numbers)

    def guarded(access, mask_at):
        def checked_access(builder, addresses, *rest):
            used = addresses.data[np.broadcast_to(rest[mask_at].data, addresses.data.shape).astype(bool)]
            assert np.any([(used >= start) & (used < stop) for start, stop in spans], 0).all(), "out of bounds"
            return access(builder, addresses, *rest)

        return checked_access

    monkeypatch.setattr(common.Kernel, "__call__", noting)
    for name, mask_at in (("create_masked_load", 0), ("create_masked_store", 1)):
        access = getattr(interpreter.InterpreterBuilder, name)
        monkeypatch.setattr(interpreter.InterpreterBuilder, name, guarded(access, mask_at))

    def run(name, arguments):
        for leaf in leaves(arguments):
            arguments = replaced(arguments, leaf, leaf.to(device))
        return [leaf.cpu() for leaf in leaves(getattr(fused, name)(*arguments))]

    return run


def test_the_table_names_the_forms_that_exist():
    assert [name for name in sorted(forms.TABLE) if isinstance(getattr(fused, name, None), FunctionType)] == FUSED


@pytest.mark.skipif(not common.IS_INTERPRETED, reason="only the interpreter's addresses are watched")
def test_the_guard_sees_a_read_out_of_bounds(run, monkeypatch):
    monkeypatch.setattr(sys.modules[fused.sample.__module__], "checked", lambda name, tensor, shape: tensor)
    images, points, homographies, pitch = Cases(0).sample()
    with pytest.raises(Exception, match="out of bounds"):
        run("sample", (images, points, homographies[:, :, :1].clone(), pitch))


@pytest.mark.parametrize("name", FUSED)
def test_any_numbers_in_tiny_frames_and_empty_batches(name, run):
    for seed, (size, share) in enumerate(SIZES):
        arguments = getattr(Cases(seed, *size), name)()
        hostile = poisoned(arguments, np.random.default_rng(seed), share)
        if min(size[2:]) < MIN_SIDES.get(name, 1):
            with pytest.raises(ValueError, match="too small"):
                run(name, hostile)
        else:
            shapes = [[leaf.shape for leaf in run(name, each)] for each in (arguments, hostile)]
            assert shapes[0] == shapes[1]


@pytest.mark.parametrize("name", FUSED)
def test_a_wrong_shape_is_refused_or_harmless_and_a_wrong_type_refused(name, run):
    arguments = getattr(Cases(1, 2, 3, 12, 12), name)()
    for leaf in leaves(arguments)[name == "assess" :]:  # it has no use for the links' sources
        with pytest.raises((ValueError, TypeError)):
            run(name, replaced(arguments, leaf, leaf.to(torch.int16)))
        for axis in range(leaf.ndim):
            try:
                run(name, replaced(arguments, leaf, leaf.narrow(axis, 0, leaf.shape[axis] - 1).clone()))
            except ValueError as error:
                assert str(error).split()[0].isidentifier()  # it names the argument


@pytest.mark.parametrize("row", [-1, 10**6, 2**62])
def test_a_template_that_does_not_exist_is_not_tested(row, run):
    arguments = Cases(0).track()
    arguments[2][0] = row
    _, sqrt_information, tested, found = run("track", arguments)
    assert tested[1].any() and not (tested[0].any() or found[0].any() or sqrt_information[0].any())


@pytest.fixture
def card(device, monkeypatch):
    """The device, taken for a card that has not been used yet. Only two kernels are in the table, to be quick."""
    monkeypatch.setattr(forms, "_is_card", lambda other: other == device)
    monkeypatch.setattr(forms, "TABLE", {name: forms.TABLE[name] for name in ("pyramid", "sample")})
    monkeypatch.setenv("TRGMC_KERNELS", "auto")
    forms.forget_choices()
    yield device
    forms.forget_choices()


def halved(device):
    return kernels.pyramid(torch.full((1, 2, 2), 8, dtype=torch.uint8).to(device), 1)[1].item()


def test_a_sound_form_is_compared_once_and_then_used(card, monkeypatch):
    calls, sound = [], fused.pyramid
    monkeypatch.setattr(fused, "pyramid", lambda *arguments: calls.append(1) or sound(*arguments))
    assert halved(card) == 8
    first = len(calls)
    assert halved(card) == 8 and first > 1 and len(calls) == first + 1


def cannot_compile(*_):
    raise RuntimeError("at 1:2\nFailed to find C compiler")


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (
            lambda images, top: [images, *(level + 1 for level in forms.TABLE["pyramid"].reference(images, top)[1:])],
            "differ",
        ),
        (cannot_compile, "RuntimeError: Failed to find C compiler"),
    ],
)
def test_a_faulty_form_warns_once_and_is_not_used(card, monkeypatch, form, cause):
    monkeypatch.setattr(fused, "pyramid", form)
    with warnings.catch_warnings(record=True, action="always") as said:
        assert [halved(card), halved(card)] == [8, 8]
    assert [(each.category, cause in str(each.message)) for each in said] == [(TrgmcWarning, True)]
    assert list(forms.triton_forms(card)) == ["sample"]

    monkeypatch.setenv("TRGMC_KERNELS", "triton")
    forms.forget_choices()
    for _ in range(2):
        with pytest.raises(TrgmcError, match=f"TRGMC_KERNELS=triton, but .*{cause}"):
            halved(card)


def test_a_card_that_is_full_for_now_is_tried_again(card, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(fused, "pyramid", full)
        halved(card)
    assert list(forms.triton_forms(card)) == ["pyramid", "sample"]


@pytest.mark.parametrize("choice", ["auto", "torch"])
def test_without_triton_or_the_wish_for_it_the_torch_form_runs_in_silence(card, monkeypatch, choice):
    monkeypatch.setenv("TRGMC_KERNELS", choice)
    if choice == "auto":
        monkeypatch.setitem(sys.modules, "triton", None)
    assert halved(card) == 8 and not forms.triton_forms(card)


def test_to_demand_them_where_they_cannot_run_is_a_wrong_call(card, monkeypatch, clip_file, tmp_path, capsys):
    monkeypatch.setenv("TRGMC_KERNELS", "triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main(["--device", "cpu", "-o", str(tmp_path), str(clip_file)]) == 2
    assert "there is no CUDA device" in capsys.readouterr().err
