# Sourced from the project's root: puts .venv on PATH, with the extra named in $1 installed.
if [ ! -x .venv/bin/python ]; then
    "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
        echo "error: ddcbf needs Python 3.11 or later; set PYTHON to one" >&2
        exit 1
    }
    "${PYTHON:-python3}" -m venv .venv
fi
export PATH="$PWD/.venv/bin:$PATH"
# Modules are compiled on first use, so without a cache each new process would compile torch again.
unset PYTHONDONTWRITEBYTECODE
wanted=$(cat pyproject.toml hatch_build.py agent/ddcbf_agent/*/*.{h,hh,cc} | cksum)
if [ "$wanted" != "$(cat ".venv/installed-$1" 2>/dev/null)" ] ||
    ! compgen -G "agent/ddcbf_agent/libkernel_portable.*" >/dev/null; then
    echo "Installing ddcbf[$1] in .venv" >&2
    # The torch release that the project is tested with.
    python -c 'import torch' 2>/dev/null || pip install --quiet --no-compile torch==2.13.0
    # uv compiles the kernels while it downloads, which pip does one after the other.
    pip install --quiet uv
    uv pip install --quiet --python .venv --editable ".[$1]"
    echo "$wanted" >".venv/installed-$1"
fi
