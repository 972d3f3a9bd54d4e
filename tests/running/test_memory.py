"""The memory check, on made-up trees of control groups."""

import pytest

from fastmis._base import memory

GIB = 2**30
V2, V1 = "cgroup2 cgroup2 rw", "cgroup cgroup rw,memory"
CASES = {
    "a job's step": ("0::/slurm/job/step", "/", V2, "slurm/job/memory.max"),
    "version 1": ("5:cpu:/x\n4:memory:/slurm/job", "/", V1, "slurm/job/memory.limit_in_bytes"),
    "a container": ("0::/", "/", V2, "memory.max"),
    "a mounted part": ("4:memory:/docker/a/job", "/docker/a", V1, "job/memory.limit_in_bytes"),
}


@pytest.mark.parametrize(("groups", "root", "system", "limited"), CASES.values(), ids=CASES)
def test_the_jobs_limit_is_found(groups, root, system, limited, tmp_path, monkeypatch):
    files = {
        "cgroup": groups,
        "mountinfo": f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {tmp_path}/fs rw - {system}",
        "fs/slurm/job/step/memory.max": "max",
        "fs/slurm/other/memory.max": GIB // 2,
        f"fs/{limited}": GIB,
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    memory.require_memory(0.9 * GIB / 8, "draws")
    with pytest.raises(MemoryError, match=r"only 1\.0 GiB"):
        memory.require_memory(1.1 * GIB / 8, "draws")
