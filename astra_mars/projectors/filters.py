"""The ramp filter of FBP and FDK, and the windows that smooth it."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft

WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # of the frequency over the cutoff
    "ram-lak": np.ones_like,
    "shepp-logan": lambda fraction: np.sinc(fraction / 2),
    "hann": lambda fraction: np.cos(np.pi / 2 * fraction) ** 2,
}


def _window(name: str, frequencies: np.ndarray, cutoff: float) -> np.ndarray:
    """Both are in units of the Nyquist frequency."""
    return (WINDOWS[name](frequencies / cutoff) * (frequencies <= cutoff)).astype(np.float32)


def smooth(sinogram: np.ndarray, cutoff: float, window: str = "hann") -> np.ndarray:
    """The window alone, along each view, with mirrored ends."""
    gains = _window(window, np.arange(sinogram.shape[1]) / sinogram.shape[1], cutoff)
    return scipy.fft.idct(scipy.fft.dct(sinogram.astype(np.float32)) * gains)


@functools.lru_cache(64)
def response(length: int, cutoff: float = np.inf, window: str = "hann") -> np.ndarray:
    """The band-limited ramp for a real FFT, sampled in space so that the mean comes out right."""
    lag = np.minimum(np.arange(length), length - np.arange(length))
    ramp = -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    ramp[0] = 1 / 4
    gains = _window(window, 2 * np.arange(length // 2 + 1) / length, cutoff)
    return scipy.fft.rfft(ramp).real.astype(np.float32) * gains


def ramp_filter(sinogram: np.ndarray) -> np.ndarray:
    """Convolve each view with the bare ramp."""
    cells = sinogram.shape[1]
    length = 2 * scipy.fft.next_fast_len(cells, real=True)
    spectrum = scipy.fft.rfft(sinogram, length) * response(length)
    return np.ascontiguousarray(scipy.fft.irfft(spectrum, length)[:, :cells])
