"""The yardstick for soundings: `python rzf_server.py numpy|torch ENDPOINT SOUNDED_USERS`.

RZF on the latest soundings, in single precision and in the smaller dimension, on one thread. It
nulls the 20 other users that the agent protects, and checks nothing.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import sys

import msgpack
import numpy as np
import zmq

SCALE_DB, LOADING, NULLED = 139, 400, list(range(10, 30))


def in_numpy(h: np.ndarray, layers: int) -> np.ndarray:
    """Beams [subband, layer, antenna] for the first rows of h [subband, row, antenna]."""
    conjugate = h.conj()
    if h.shape[1] <= h.shape[2]:
        gram = h @ conjugate.mT
        np.einsum("bii->bi", gram)[:] += LOADING
        return np.linalg.solve(gram, np.eye(h.shape[1], layers, dtype=h.dtype)).mT @ conjugate
    gram = conjugate.mT @ h
    np.einsum("bii->bi", gram)[:] += LOADING
    return np.linalg.solve(gram, conjugate[:, :layers].mT).mT


def in_torch(rows: np.ndarray, layers: int) -> np.ndarray:
    import torch

    h = torch.from_numpy(rows)
    wide = h.shape[1] <= h.shape[2]
    gram = h @ h.mH if wide else h.mH @ h
    gram.diagonal(0, 1, 2).add_(LOADING)
    wanted = torch.eye(h.shape[1], layers, dtype=h.dtype) if wide else h[:, :layers].mH
    solved = torch.cholesky_solve(wanted, torch.linalg.cholesky_ex(gram).L)
    return (solved.mT @ h.conj() if wide else solved.mT).resolve_conj().numpy()


def main(library: str, endpoint: str, users: str) -> None:
    router, bank = zmq.Context().socket(zmq.ROUTER), None
    router.bind(endpoint)
    while True:
        sender, payload = router.recv_multipart()
        fields, reply = msgpack.unpackb(payload), {}
        if csi := fields.get("csi"):
            h = np.frombuffer(csi["data"], "<i2").astype(np.float32).reshape(csi["shape"][0], -1)
            gain = 10 ** ((SCALE_DB + np.array(fields["gain_db"], np.float32)) / 10)
            h *= np.sqrt(gain * h.shape[1] / 2 / np.vecdot(h, h))[:, None]
            h = h.view(np.complex64).reshape(csi["shape"]).transpose(3, 0, 1, 2)
            if bank is None:
                bank = np.zeros((len(h), int(users), *h.shape[2:]), np.complex64)
            bank[:, fields["users"]] = h
        else:
            h, layers = bank[:, fields["serve"] + NULLED], len(fields["serve"]) * bank.shape[2]
            solve = in_numpy if library == "numpy" else in_torch
            w = np.ascontiguousarray(solve(h.reshape(len(h), -1, h.shape[-1]), layers))
            parts = w.view(np.float32)
            parts /= np.sqrt(layers * np.vecdot(parts, parts) + 1e-30)[..., None]
            reply["w"] = {"dtype": "complex64", "shape": w.shape, "data": w.tobytes()}
        router.send_multipart([sender, msgpack.packb(reply)])


if __name__ == "__main__":
    main(*sys.argv[1:])
