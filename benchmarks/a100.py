"""Compile for an NVIDIA A100 on a machine without one, and count what the program would launch.

In XLA's final program each instruction that computes or copies is one launch. A loop whose length
is not known, and a branch, each wait for the host to read a flag.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import jax
from jax.experimental import topologies

BYTES = 42_331_013_120
BYTES_A_SECOND = 1_555_000_000_000
_DESCRIPTION = f"""
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: {BYTES} memory_bandwidth: {BYTES_A_SECOND}
}}
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-40GB"
"""
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"add-dependency", "opt-barrier", "async-done", "copy-done"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (.*?) ([a-z][\w-]*)\((.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+))\[([\d,]*)\]")


class Instruction(NamedTuple):
    kind: str
    bytes_written: int
    text: str


@cache
def device() -> jax.Device:
    try:
        return topologies.get_topology_desc(
            platform="cuda", target_config=_DESCRIPTION, topology="1x1x1"
        ).devices[0]
    except Exception as error:
        raise SystemExit(f"Install mgarchjax[gpu-compiler] to compile for a GPU: {error}") from None


def compiled(function: Callable, *arguments) -> jax.stages.Compiled:
    place = jax.sharding.SingleDeviceSharding(device())
    abstract = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), arguments
    )
    return jax.jit(function).lower(*abstract).compile()


def gigabytes(program: jax.stages.Compiled) -> float:
    used = program.memory_analysis()
    return (used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes) / 1e9


def _size(shapes: str) -> int:
    total = 0
    for _, bits, sides in _ARRAY.findall(shapes):
        size = int(bits or 8) // 8
        for side in filter(None, sides.split(",")):
            size *= int(side)
        total += size
    return total


def computations(program: jax.stages.Compiled) -> dict[str, list[Instruction]]:
    """The instructions of each computation, by its name. The first to run is "ENTRY"."""
    found: dict[str, list[Instruction]] = {}
    current: list[Instruction] = []
    for line in program.as_text().splitlines():
        if heading := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            current = found.setdefault("ENTRY" if heading[1] else heading[2], [])
        elif match := _INSTRUCTION.match(line):
            shapes, kind, rest = match.groups()
            current.append(Instruction(kind, _size(shapes), rest))
    return found


def count(program: jax.stages.Compiled, turns: Mapping[str, int], calls: int) -> Counter:
    """`launches`, `waits`, `bytes` written, and the `longest_loop` of a fixed length.

    `turns` has the times that each body ran in all, under the names that `turns.labelled` gives.
    """
    parts, total = computations(program), Counter()

    def add(name: str, times: int) -> None:
        for each in parts[name]:
            # The attributes also name the instructions that must come before this one.
            named = re.findall(r"%([\w.-]+)", each.text.partition(")")[2])
            called = [other for other in named if other in parts]
            if each.kind == "while":
                fixed = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.text)
                body = times * int(fixed[1]) if fixed else turns.get(_label(each), 0)
                add(re.search(r"body=%([\w.-]+)", each.text)[1], body)
                if fixed:
                    total["longest_loop"] = max(total["longest_loop"], int(fixed[1]))
                else:
                    add(re.search(r"condition=%([\w.-]+)", each.text)[1], body + times)
                    total["waits"] += body + times
            elif each.kind == "conditional":
                total["waits"] += times
                for index, branch in enumerate(called):
                    add(branch, turns.get(f"{_label(each)}.{index}", 0))
            elif each.kind in ("call", "async-start"):
                add(called[0], times)
            elif each.kind not in _FREE:
                total["launches"] += times
                total["bytes"] += times * each.bytes_written

    add("ENTRY", calls)
    return total


def _label(instruction: Instruction) -> str:
    label = re.search(r'op_name="[^"]*(flow\d+)/(?:while|cond)"', instruction.text)
    if label is None:
        raise ValueError(
            f"The turns of this {instruction.kind} were not counted: {instruction.text}"
        )
    return label[1]
