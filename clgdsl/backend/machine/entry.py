"""The LLVM IR around a program's body, which makes it a good guest in Python's process.

`run` lets other threads go on, and flushes subnormal numbers to zero as XLA does: they are slow, and their inverses
overflow. Long loops call `must_stop`, which takes Python's lock for a moment to run its signal handlers.
"""

PYTHON_FUNCTIONS = ("PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals")

X86 = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define internal void @enter_mode(ptr %saved) nounwind {
  %word = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %saved)
  store i32 u0x9FC0, ptr %word
  call void @llvm.x86.sse.ldmxcsr(ptr %word)
  ret void
}
define internal void @leave_mode(ptr %saved) nounwind {
  call void @llvm.x86.sse.ldmxcsr(ptr %saved)
  ret void
}"""
ARM = """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
define internal void @enter_mode(ptr %saved) nounwind {
  %mode = call i64 @llvm.aarch64.get.fpcr()
  store i64 %mode, ptr %saved
  call void @llvm.aarch64.set.fpcr(i64 u0x1000000)
  ret void
}
define internal void @leave_mode(ptr %saved) nounwind {
  %mode = load i64, ptr %saved
  call void @llvm.aarch64.set.fpcr(i64 %mode)
  ret void
}"""
# By the first word of a target's triple.
FLOAT_MODES = {"x86_64": X86, "aarch64": ARM, "arm64": ARM}

# A call's record holds the thread's state, the caller's floating-point mode, and where its flag for cancelling is.
RUN = """
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
declare i32 @PyErr_CheckSignals()
define internal void @leave_python(ptr %call) nounwind {
  %thread = call ptr @PyEval_SaveThread()
  store ptr %thread, ptr %call
  %mode = getelementptr i64, ptr %call, i64 1
  call void @enter_mode(ptr %mode)
  ret void
}
define internal void @enter_python(ptr %call) nounwind {
  %mode = getelementptr i64, ptr %call, i64 1
  call void @leave_mode(ptr %mode)
  %thread = load ptr, ptr %call
  call void @PyEval_RestoreThread(ptr %thread)
  ret void
}
define internal i1 @must_stop(ptr %call) cold noinline nounwind {
  call void @enter_python(ptr %call)
  %raised = call i32 @PyErr_CheckSignals()
  call void @leave_python(ptr %call)
  %where = getelementptr i64, ptr %call, i64 2
  %flag = load ptr, ptr %where
  %cancelled = load volatile i32, ptr %flag
  %either = or i32 %raised, %cancelled
  %stop = icmp ne i32 %either, 0
  ret i1 %stop
}
define void @run(ptr %pointers, ptr %flag) nounwind {
  %call = alloca [3 x i64]
  %where = getelementptr i64, ptr %call, i64 2
  store ptr %flag, ptr %where
  call void @leave_python(ptr %call)
  call void @body(ptr %pointers, ptr %call)
  call void @enter_python(ptr %call)
  ret void
}"""


def entry_point(triple: str) -> str:
    return FLOAT_MODES[triple.partition("-")[0]] + RUN
