"""The default `deblur` beside Richardson-Lucy, stopped at the iteration that is nearest the truth.

Scenes are scikit-image's, in grey, cut to their central 512 × 512 pixels at most. Richardson-Lucy
has the same model of the blur and starts flat. Figures are differences in PSNR, in dB. Times cover
`deblur` with its choice of the penalty, and `solve`. `python -m benchmarks.pictures FILE` only
draws the manual's picture.
"""

import logging
import statistics
import sys
import time

import numpy as np
import scipy.special
import skimage.color
import skimage.data
from PIL import Image

import rayrbc
from benchmarks.measure import report
from rayrbc.linalg.implicit import Blur
from rayrbc.problems import deblur
from rayrbc.problems.pictures import gaussian

SCENES = ("camera", "cell", "hubble_deep_field", "grass", "astronaut", "moon", "coins", "text")
OTHER_SCENES = ("brick", "chelsea", "immunohistochemistry", "page", "retina", "rocket")
PEAKS = (50, 1000, 30_000)
RADII = np.hypot(*np.mgrid[-15:16, -15:16]) + 1e-9
OTHER_BLURS = {
    "Airy": (scipy.special.j1(RADII) / RADII) ** 2,
    "defocus": (RADII[11:-11, 11:-11] < 4.2) * 1.0,
    "motion": np.eye(7),
}


def scene(name, side=512):
    image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    top, left = (max(length - side, 0) // 2 for length in image.shape)
    return image[top : top + side, left : left + side].astype(float)


def psnr(x, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((x - truth) ** 2))


def richardson_lucy(observed, psf, truth):
    """Its best iterate, and the number of that."""
    blur, counts = Blur(psf, observed.shape), observed.ravel()
    sums = blur.adjoint(1 / blur.apply(np.ones(counts.size)))
    x, best = np.full(counts.size, counts.mean()), (-np.inf, None, 0)
    for iteration in range(1, 5001):
        x = x * blur.adjoint(counts / np.maximum(blur.apply(x), 1e-12)) / sums
        if (quality := psnr(x, truth.ravel())) > best[0]:
            best = quality, x.reshape(observed.shape), iteration
        elif iteration > 1.1 * best[2] + 5:
            break
    return best[1:]


def compare(label, sharp, psf, peak):
    """The gain in dB, the seconds, and the pictures."""
    began = time.perf_counter()
    problem = deblur(sharp, psf=psf, photons=peak)
    result = rayrbc.solve(problem)
    seconds = time.perf_counter() - began
    truth, observed = problem.pictures["truth"], problem.pictures["observed"]
    peer, iteration = richardson_lucy(observed, psf / psf.sum(), truth)
    gain = psnr(result.x, truth) - psnr(peer, truth)
    chosen = " ".join(word for word in result.notes[0].split() if "=" in word)
    detail = f"{chosen} {result.status} in {seconds:.1f} s; the peer's best is number {iteration}"
    report(f"{label}, peak {peak}", gain, detail=detail)
    return gain, seconds, (truth, observed, peer, result.x)


def summarise(title, gains):
    report(f"{title}: least gain", min(gains), at_least=-0.3)
    report(f"{title}: mean gain", statistics.mean(gains), at_least=0.5)


def draw(path):
    *_, panels = compare("camera", scene("camera"), gaussian(2.0, 6), 200)
    strip = np.hstack([panel[60:280, 150:350] for panel in panels]) * (255 / panels[0].max())
    Image.fromarray(strip.clip(0, 255).astype(np.uint8)).save(path, quality=85)


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    if sys.argv[1:]:
        return draw(sys.argv[1])
    rayrbc.solve(deblur(scene("camera", 256), photons=100), max_passes=2)  # loads compiled code
    runs = [compare(n, scene(n), gaussian(2.0, 6), peak)[:2] for n in SCENES for peak in PEAKS]
    summarise("Gaussian blur of 2 pixels", [gain for gain, _ in runs])
    report("longest time in seconds", max(seconds for _, seconds in runs), at_most=20)
    gains = [
        compare(f"{name}, {blur}", scene(name, 256), psf, PEAKS[(row + column + row // 3) % 3])[0]
        for row, name in enumerate(OTHER_SCENES)
        for column, (blur, psf) in enumerate(OTHER_BLURS.items())
    ]
    return summarise("other blurs, 256 × 256", gains)


if __name__ == "__main__":
    main()
