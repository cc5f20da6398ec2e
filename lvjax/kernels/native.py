"""Machine code for a translated function, and the loop that feeds a batch through its lanes.

A lane takes the next member as soon as its own has finished. The lanes of all threads draw from one counter,
and never exchange values, so a member's result does not depend on the batch around it.
"""

import contextlib
import ctypes
import functools
import hashlib
import math
import pathlib
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..runtime.errors import InputError
from ..runtime.files import atomic
from .batching import on_threads, raise_if_abandoned
from .code import Unsupported, word
from .translation import Shape, translate

# A row of `copies` is (a batch's address, its stride, the words of one member, the lanes' buffer). The first
# `inputs` rows go in when a lane is filled, and the others come out when its member leaves. The
# queue begins with the place of the member whose turn is next.
_FEEDER = """
%Copy = type {ptr, i64, i64, ptr}
define private void @copy(ptr %copies, i64 %first, i64 %last, i64 %member, i64 %lane, i1 %inward) {
entry: br label %rows
rows: %row = phi i64 [%first, %entry], [%row.next, %words]
  %more = icmp slt i64 %row, %last
  br i1 %more, label %read, label %end
read: %at = getelementptr %Copy, ptr %copies, i64 %row
  %copy = load %Copy, ptr %at
  %batch = extractvalue %Copy %copy, 0    %stride = extractvalue %Copy %copy, 1
  %size = extractvalue %Copy %copy, 2     %buffer = extractvalue %Copy %copy, 3
  %offset = mul i64 %member, %stride      %row.next = add i64 %row, 1
  %own = getelementptr i8, ptr %batch, i64 %offset
  %column = getelementptr i64, ptr %buffer, i64 %lane
  br label %words
words: %k = phi i64 [0, %read], [%k.next, %move]
  %left = icmp slt i64 %k, %size
  br i1 %left, label %move, label %rows
move: %outer = getelementptr i64, ptr %own, i64 %k
  %inner = getelementptr <WIDTH x i64>, ptr %column, i64 %k
  %from = select i1 %inward, ptr %outer, ptr %inner    %to = select i1 %inward, ptr %inner, ptr %outer
  %word = load i64, ptr %from             store i64 %word, ptr %to
  %k.next = add i64 %k, 1                 br label %words
end: ret void
}
define i64 @feed(ptr %buffers, ptr %lengths, ptr %copies, i64 %inputs, i64 %all, ptr %held, ptr %queue,
                 i64 %count, ptr %again, ptr %state, ptr %result, i64 %bytes, i64 %passes) {
entry: br label %start
start: %pass = phi i64 [0, %entry], [%pass.next, %repeat]
  br label %fill
fill: %lane = phi i64 [0, %start], [%lane.next, %filled]
  %place = getelementptr i64, ptr %held, i64 %lane
  %old = load i64, ptr %place             %empty = icmp slt i64 %old, 0
  br i1 %empty, label %draw, label %filled
draw: %drawn = atomicrmw add ptr %queue, i64 1 monotonic
  %exists = icmp sle i64 %drawn, %count     br i1 %exists, label %take, label %filled
take: %entry.at = getelementptr i64, ptr %queue, i64 %drawn     %new = load i64, ptr %entry.at
  store i64 %new, ptr %place
  call void @copy(ptr %copies, i64 0, i64 %inputs, i64 %new, i64 %lane, i1 true)
  br label %filled
filled: %lane.next = add i64 %lane, 1     %lanes.left = icmp slt i64 %lane.next, WIDTH
  br i1 %lanes.left, label %fill, label %look
look: %members = load <WIDTH x i64>, ptr %held, align 8
  %live = icmp sge <WIDTH x i64> %members, zeroinitializer
  %bits = bitcast <WIDTH x i1> %live to iWIDTH
  %busy = icmp ne iWIDTH %bits, 0         br i1 %busy, label %work, label %finished
work: call void @member(ptr %buffers, ptr %lengths, <WIDTH x i1> %live)
  br label %drain
drain: %out = phi i64 [0, %work], [%out.next, %drained]
  %slot = getelementptr i64, ptr %held, i64 %out       %member = load i64, ptr %slot
  %flag = getelementptr i64, ptr %again, i64 %out      %goes = load i64, ptr %flag
  %is = icmp sge i64 %member, 0           %ended = icmp sle i64 %goes, 0
  %leaves = and i1 %is, %ended            br i1 %leaves, label %give, label %drained
give: call void @copy(ptr %copies, i64 %inputs, i64 %all, i64 %member, i64 %out, i1 false)
  store i64 -1, ptr %slot                 br label %drained
drained: %out.next = add i64 %out, 1      %outs.left = icmp slt i64 %out.next, WIDTH
  br i1 %outs.left, label %drain, label %repeat
repeat: call void @llvm.memcpy(ptr %state, ptr %result, i64 %bytes, i1 false)
  %pass.next = add i64 %pass, 1           %allowed = icmp slt i64 %pass.next, %passes
  br i1 %allowed, label %start, label %paused
paused: ret i64 1
finished: ret i64 0
}
"""
_FEED = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 13)
_PAUSE_SECONDS = 0.02  # the loop comes back to Python about so often, which is when Ctrl-C is felt
_ALIGNMENT = 64  # bytes: a line of the cache
_compiling = threading.Lock()


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and its features, as LLVM knows them."""
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError):
        raise Unsupported("llvmlite is not installed") from None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not list them
        return llvm.get_host_cpu_name(), ""


def lane_count() -> int:
    features = processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


class Kernel:
    """For a jaxpr whose last result is as in `repeat_each`. The others then replace its last inputs."""

    def __init__(self, closed: Any, lengths: Sequence[str], repeats: bool) -> None:
        self.lengths, self.width = lengths, lane_count()
        self.inputs, self.dtypes = len(closed.in_avals), [aval.dtype for aval in closed.out_avals]
        self.carried = (len(self.dtypes) - 1) * repeats
        text, self.buffers, symbols = translate(closed, lengths, self.width)
        with _compiling:
            self._engine = _loaded(text + _FEEDER.replace("WIDTH", str(self.width)), symbols)
            self._feed = _FEED(self._engine.get_function_address("feed"))

    def __call__(self, leaves: Sequence[np.ndarray], lengths: Mapping[str, int]) -> list[np.ndarray]:
        """Each array has a row for each member, or a single row that serves all."""
        count = max(map(len, leaves))
        shapes = [_sized(shape, lengths) for shape in self.buffers]
        inputs = [np.ascontiguousarray(leaf, word(leaf.dtype)) for leaf in leaves]
        outputs = [
            np.empty((count, *shape), word(dtype))
            for shape, dtype in zip(shapes[self.inputs :], self.dtypes, strict=False)
        ]
        sizes = np.array([lengths[name] for name in self.lengths], np.int64)
        words, members = np.array([math.prod(shape) for shape in shapes], np.int64), np.arange(count)
        while len(members):
            work = functools.partial(self._work, [*inputs, *outputs], words, sizes, np.r_[1, members])
            on_threads(work, -(-len(members) // self.width))
            inputs[self.inputs - self.carried :], members = (
                outputs[: self.carried],
                members[outputs[-1][members] < 0],
            )
            members = members[np.argsort(outputs[-1][members], kind="stable")]
        return [
            array.astype(dtype, copy=False) for array, dtype in zip(outputs[:-1], self.dtypes, strict=False)
        ]

    def _work(
        self, arrays: list[np.ndarray], words: np.ndarray, sizes: np.ndarray, queue: np.ndarray
    ) -> None:
        """One thread's share."""
        places, first_carried = np.r_[0, np.cumsum(words)] * self.width, self.inputs - self.carried
        memory = np.zeros(places[-1] + _ALIGNMENT // 8, np.int64)
        memory = memory[-memory.ctypes.data % _ALIGNMENT // 8 :]
        buffers, rows = memory.ctypes.data + 8 * places, []
        for k, array in enumerate(arrays):
            if len(array) == 1 and k < first_carried:
                memory[places[k] : places[k + 1]] = array.view(np.int64).repeat(self.width)
            else:
                rows.append((array.ctypes.data, 8 * words[k] * (len(array) > 1), words[k], buffers[k]))
        copies, held = np.array(rows, np.int64), np.full(self.width, -1, np.int64)
        state, result = buffers[first_carried], buffers[self.inputs]
        arguments = (
            *(table.ctypes.data for table in (buffers, sizes, copies)),
            *(len(rows) - len(self.dtypes), len(rows), held.ctypes.data, queue.ctypes.data, len(queue) - 1),
            *map(int, (buffers[len(arrays) - 1], state, result, result - state)),
        )
        passes, began = 1, time.perf_counter()
        while self._feed(*arguments, passes):
            raise_if_abandoned()
            seconds, began = -began + (now := time.perf_counter()), now
            passes = max(min(8 * passes, int(passes * _PAUSE_SECONDS / (seconds + 1e-9))), 1)


def _sized(shape: Shape, lengths: Mapping[str, int]) -> tuple[int, ...]:
    return tuple(lengths[size] if isinstance(size, str) else size for size in shape)


def _loaded(text: str, symbols: set[str]) -> Any:
    """Machine code is kept beside JAX's own, by its source and the processor, since nodes share folders."""
    import llvmlite.binding as llvm

    def machine() -> Any:
        return llvm.Target.from_default_triple().create_target_machine(*processor(), opt=1, jit=True)

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine())
    if missing := [name for name in symbols if not llvm.address_of_symbol(name)]:
        raise Unsupported(f"the C library has no {missing[0]}")
    settings: Any = jax.config
    folder, identity = settings.jax_compilation_cache_dir, f"{llvm.llvm_version_info} {processor()} {text}"
    usable = folder and "://" not in folder and settings.jax_enable_compilation_cache
    file = pathlib.Path(folder, f"{hashlib.sha256(identity.encode()).hexdigest()}.kernel") if usable else None
    if (binary := file and _read(file)) is None:
        module, passes, target = llvm.parse_assembly(text), llvm.create_new_module_pass_manager(), machine()
        passes.add_aggressive_dce_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
        binary = target.emit_object(module)
        if file:
            with contextlib.suppress(InputError), atomic(file) as stream:  # a full disk costs only time
                stream.write(_seal(file, binary) + binary)
    engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
    engine.finalize_object()
    return engine


def _seal(file: pathlib.Path, binary: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + binary).digest()


def _read(file: pathlib.Path) -> bytes | None:
    """None if the file is absent, damaged, or another kernel's."""
    with contextlib.suppress(OSError):
        content = file.read_bytes()
        if content[:32] == _seal(file, content[32:]):
            return content[32:]
    return None
