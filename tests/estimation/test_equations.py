import pytest
import torch
from torch.func import jacfwd
from torch.testing import assert_close

from trgmc_gpu.estimation.congealing import joint
from trgmc_gpu.estimation.congealing.fitting import PARAMETERS, adjoint, fit_frames, widen
from trgmc_gpu.geometry import chain, normalise, project, project_with_jacobian
from trgmc_gpu.geometry.camera import PINHOLE
from trgmc_gpu.kernels.links import Links
from trgmc_gpu.kernels.reference.fitting import increment, linearise, normal_equations

FRAMES, REFERENCES, LINKS = 4, 2, 30


differentiates = pytest.mark.usefixtures("no_stand_in")


@pytest.fixture
def draw(device, request):
    device = "cpu" if device.type == "meta" and "no_stand_in" in request.fixturenames else device
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: (2 * torch.rand(*shape, generator=generator, dtype=torch.float64) - 1).to(device)


@pytest.fixture
def problem(draw):
    shape = FRAMES, REFERENCES, LINKS
    truth = increment(0.05 * draw(*shape[:2], 8))
    source = draw(*shape, 2)
    target = project(truth, source) + 0.002 * draw(*shape, 2)
    return Links(source, target, 200 * draw(*shape, 4), draw(*shape).abs(), draw(*shape) > -0.7), truth


@differentiates
def test_jacobian_matches_autodiff(problem):
    links, homographies = problem
    one = links.map(lambda field: field[:1, :1])._replace(mask=links.mask[:1, :1] | True)

    def residuals(step):
        error = project(increment(step) @ homographies[0, 0], one.source[0, 0]) - one.target[0, 0]
        return (one.sqrt_information[0, 0].view(-1, 2, 2) @ error[..., None])[..., 0].T

    linearisation, zero = linearise(one, homographies[:1, :1], PINHOLE), homographies.new_zeros(8)
    assert_close(linearisation.jacobian[0, :, 0], jacfwd(residuals)(zero).permute(2, 0, 1))
    assert_close(linearisation.residuals[0, 0], residuals(zero))


@differentiates
def test_adjoint_matches_autodiff(draw):
    homography = increment(0.3 * draw(8))

    def carried(step):
        moved = homography @ increment(step) @ torch.linalg.inv(homography)
        return (moved / moved[2, 2]).flatten()[:8]

    assert_close(adjoint(homography), jacfwd(carried)(homography.new_zeros(8)))


@differentiates
def test_patch_axes_match_autodiff(draw):
    homography, point = increment(0.3 * draw(8)), draw(2)
    expected = jacfwd(lambda p: project(homography, p[None])[0])(point)
    assert_close(project_with_jacobian(homography, point[None])[1][..., 0], expected)


def test_normal_equations_match_a_loop(problem):
    links, homographies = problem
    linearisation = linearise(links, homographies, PINHOLE)
    rows = linearisation.augmented
    expected = rows.new_zeros(FRAMES, 9, 9)
    for frame, reference, link in links.mask.nonzero().tolist():
        row = rows[frame, :, reference, :, link]
        expected[frame] += links.weight[frame, reference, link] * row @ row.T
    assert_close(tuple(normal_equations(linearisation, links.weight)), (expected[:, :8, :8], expected[:, :8, 8:]))


def test_padding_and_companions_change_no_fit(problem):
    links, truth = problem
    start = increment(truth.new_full((8,), 0.004)) @ truth
    options = {"model": "homography", "widths": (8, 4, 4), "bend_sigma": 1.0}
    filler = links.map(lambda f: torch.zeros_like(f) if f.dtype == torch.bool else torch.full_like(f, torch.nan))
    fitted = fit_frames(links, start, PINHOLE, **options).homographies
    assert_close(fit_frames(Links.join([filler, links], 2), start, PINHOLE, **options).homographies, fitted)
    for frame in range(FRAMES):
        alone = fit_frames(
            links.map(lambda field, n=frame: field[n : n + 1]), start[frame : frame + 1], PINHOLE, **options
        )
        assert_close(alone.homographies[0], fitted[frame])
    assert (normalise(fitted) - normalise(truth)).abs().max() < 0.002


def test_chain_matches_a_loop(draw):
    steps, restarts = increment(0.1 * draw(11, 8)), draw(11) > 0.4
    products = [steps[0]]
    for step, restart in zip(steps[1:], restarts[1:], strict=True):
        products.append(step if restart else products[-1] @ step)
    assert_close(chain(steps, restarts), torch.stack(products))


def keyframe_problem(draw, model):
    """Four free keyframes and a fixed fifth; each is linked to the fixed one and to the one before."""
    truth = normalise(increment(widen(0.1 * draw(5, 8)[:, PARAMETERS[model]], model)))[None]
    references = torch.tensor([[[4, 4], [0, 4], [1, 0], [2, 1]]]).to(truth.device)
    source = draw(4, 2, LINKS, 2)
    target = project(joint.relative_poses(truth, references)[0], source) + 0.001 * draw(4, 2, LINKS, 2)
    weight = torch.ones_like(source[..., 0])
    start = normalise(truth @ increment(widen(0.01 * draw(5, 8)[:, PARAMETERS[model]], model)))
    start[:, 4] = truth[:, 4]
    return Links.isotropic(source, target, weight, weight > 0, sigma=0.001), references, start, truth


@differentiates
def test_joint_step_is_the_dense_gauss_newton_step(draw):
    links, references, start, _ = keyframe_problem(draw, "homography")

    def residuals(steps):
        poses = torch.cat([start[:, :4] @ increment(steps.view(4, 8)), start[:, 4:]], 1)
        relative = torch.linalg.inv(poses[0, :4, None]) @ poses[0, references[0]]
        return 1000 * (project(relative, links.source) - links.target).flatten()

    zero = start.new_zeros(32)
    jacobian = jacfwd(residuals)(zero)
    damping = joint.DAMPING * torch.eye(32, device=zero.device)
    step = torch.linalg.solve(jacobian.T @ jacobian + damping, -jacobian.T @ residuals(zero))
    solved = joint.congeal(links, references, start, PINHOLE, model="homography", widths=(1e9,))
    assert_close(solved[:, :4], normalise(start[:, :4] @ increment(step.view(4, 8))))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("model", PARAMETERS)
def test_congealing_recovers_the_poses_and_ignores_padding(draw, model, backward):
    links, references, start, truth = keyframe_problem(draw, model)
    solved = joint.congeal(links, references, start, PINHOLE, model=model, backward=backward)
    assert (solved - truth).abs().max() < 0.001
    filler = links.map(lambda f: torch.zeros_like(f) if f.dtype == torch.bool else torch.full_like(f, torch.nan))
    padded = Links.join([links, filler], 1), torch.cat([references, 0 * references], 2)
    assert_close(joint.congeal(*padded, start, PINHOLE, model=model, backward=backward), solved)


def test_backward_keyframes_feel_no_later_links(draw):
    links, references, start, _ = keyframe_problem(draw, "homography")
    changed = links._replace(target=torch.cat([links.target[:3], links.target[3:] + 0.002 * draw(1, 2, LINKS, 2)]))
    for backward in (True, False):
        one, other = (
            joint.congeal(x, references, start, PINHOLE, model="homography", backward=backward)
            for x in (links, changed)
        )
        assert torch.allclose(one[:, :3], other[:, :3], atol=1e-9, rtol=0) == backward
