# Sourced from the project's root: puts .venv on PATH, with the extra named in $1 installed.
# Installers are always called through .venv's own Python, so nothing lands outside that folder.
venv_python="$PWD/.venv/bin/python"
if ! "$venv_python" -I -c 'import pip, sys; sys.exit(sys.prefix == sys.base_prefix)' 2>/dev/null; then
    "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
        echo "error: ddcbf needs Python 3.11 or later; set PYTHON to one" >&2
        exit 1
    }
    "${PYTHON:-python3}" -m venv --clear .venv || {
        echo "error: could not make .venv; on Debian and Ubuntu, install python3-venv" >&2
        exit 1
    }
fi
export PATH="$PWD/.venv/bin:$PATH"
# Modules are compiled on first use, so without a cache each new process would compile torch again.
unset PYTHONDONTWRITEBYTECODE

in_venv() {
    env -u PIP_TARGET -u PIP_PREFIX -u PIP_ROOT -u PYTHONPATH PIP_USER=false "$venv_python" -m "$@"
}

# The release that the project is tested with. On Linux the usual build brings all of CUDA.
install_torch() {
    local release=torch==2.13.0
    if [ "$(uname -s)" = Linux ]; then
        echo "Looking for a CPU build of torch, of about 200 MB" >&2
        in_venv pip install --quiet --no-compile "$release+cpu" 2>/dev/null && return
        in_venv uv pip install --python "$venv_python" --torch-backend cpu "$release" && return
        echo "None can be reached. Installing the CUDA build: some 3 GB to fetch, 6 GB on disk" >&2
    fi
    in_venv pip install --no-compile "$release"
}

wanted=$(cat pyproject.toml hatch_build.py agent/ddcbf_agent/*/*.{h,hh,cc} | cksum)
if [ "$wanted" != "$(cat ".venv/installed-$1" 2>/dev/null)" ] ||
    ! compgen -G "agent/ddcbf_agent/libkernel_portable.*" >/dev/null; then
    echo "Installing ddcbf[$1] in .venv" >&2
    # uv compiles the kernels while it downloads, which pip does one after the other.
    in_venv pip install --quiet uv
    "$venv_python" -I -c 'import torch' 2>/dev/null || install_torch
    in_venv uv pip install --python "$venv_python" --editable ".[$1]"
    echo "$wanted" >".venv/installed-$1"
fi
