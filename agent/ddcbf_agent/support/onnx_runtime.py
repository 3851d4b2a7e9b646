"""Opens ONNX models."""

import re
from typing import Any

# A tensor stored outside the model names its file under the key "location". This is that key after
# its protobuf length, which the JSON and base64 metadata cannot contain.
_EXTERNAL_DATA = re.compile(rb"[\x08\x00]location")


def has_external_data(model: bytes) -> bool:
    return bool(_EXTERNAL_DATA.search(model))


def open_session(model: bytes) -> Any:
    import onnxruntime  # 30 MB, which a planner without a predictor need not load

    # A user's program may have loaded it before this package could set the environment.
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # Idle thread pools spin, and the graphs are too small to share out.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
