; The entry point of a CUDA kernel, in which each thread runs one member after another.
;
; The threads of a warp vote once in each pass. That keeps them in step, so that one which is done need not wait for
; the slowest. When a quarter are idle, those store their results and take the next members, in order.

declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
declare i32 @llvm.nvvm.vote.ballot.sync(i32, i1)
declare i32 @llvm.nvvm.shfl.sync.idx.i32(i32, i32, i32, i32)
declare i32 @llvm.ctpop.i32(i32)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)

define internal i32 @thread() #0 {
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %before = mul i32 %block, $block
  %thread = add i32 %before, %within
  ret i32 %thread
}

define internal i32 @threads() #0 {
  %blocks = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
  %threads = mul i32 %blocks, $block
  ret i32 %threads
}

define internal i32 @member(ptr %work) #0 {
  %member = load i32, ptr %work
  ret i32 %member
}

; The first operand holds the number of members, and then whether each input has a batch axis.
define internal i32 @layout(ptr %inputs, i32 %position) #0 {
  %layout = load ptr, ptr %inputs
  %entry.at = getelementptr i32, ptr %layout, i32 %position
  %entry = load i32, ptr %entry.at, !invariant.load !{}
  ret i32 %entry
}

; Long division, one bit at a time. Each subtraction is exact. Positive floats are ordered as their bits are.
define internal double @modulo(double %a, double %b) #0 {
entry:
  %a.size = call double @llvm.fabs.f64(double %a)
  %b.size = call double @llvm.fabs.f64(double %b)
  %b.bits = bitcast double %b.size to i64
  %is.finite = fcmp olt double %a.size, 0x7FF0000000000000
  %is.divisor = fcmp oge double %b.size, 0x0010000000000000
  %is.defined = and i1 %is.finite, %is.divisor
  br i1 %is.defined, label %test, label %undefined
test:
  %rest = phi double [%a.size, %entry], [%less, %subtract]
  %more = fcmp oge double %rest, %b.size
  br i1 %more, label %subtract, label %leave
subtract:  ; The largest power of two times b that fits.
  %rest.bits = bitcast double %rest to i64
  %gap = sub i64 %rest.bits, %b.bits
  %doublings = and i64 %gap, u0x7FF0000000000000
  %multiple.bits = add i64 %b.bits, %doublings
  %multiple = bitcast i64 %multiple.bits to double
  %less = fsub double %rest, %multiple
  br label %test
leave:
  %signed = call double @llvm.copysign.f64(double %rest, double %a)
  ret double %signed
undefined:
  ret double 0x7FF8000000000000
}

; The first result is the count of members that have been taken, which arrives as zero.
define ptx_kernel void @$name($parameters) #1 {
entry:
$memory
  %taken.at = load ptr, ptr %outputs
  %size = call i32 @layout(ptr %inputs, i32 0)
  store i32 %size, ptr %work  ; The workspace begins with the thread's member. This one stands for none.
  br label %vote
vote:
  %runs = phi i1 [false, %entry], [false, %resume], [%continues, %step]
  %is.drained = phi i1 [false, %entry], [%drained, %resume], [%drained, %step]
  %is.idle = xor i1 %runs, true
  %idle = call i32 @llvm.nvvm.vote.ballot.sync(i32 -1, i1 %is.idle)
  %busy = call i32 @llvm.nvvm.vote.ballot.sync(i32 -1, i1 %runs)
  %idle.count = call i32 @llvm.ctpop.i32(i32 %idle)
  %busy.count = call i32 @llvm.ctpop.i32(i32 %busy)
  %thrice = mul i32 %idle.count, 3
  %patience = select i1 %is.drained, i32 0, i32 %thrice
  %is.due = icmp uge i32 %patience, %busy.count
  br i1 %is.due, label %unload, label %resume
unload:
  %old = load i32, ptr %work
  %has.member = icmp ult i32 %old, %size
  %is.done = and i1 %is.idle, %has.member
  br i1 %is.done, label %store, label %unloaded
store:
  call void @finish(ptr %inputs, ptr %outputs, ptr %work)
  br label %unloaded
unloaded:
  br i1 %is.drained, label %leave, label %claim
claim:  ; The warp's first thread claims for all.
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %lane = and i32 %within, 31
  %leads = icmp eq i32 %lane, 0
  br i1 %leads, label %count, label %share
count:
  %claimed = atomicrmw add ptr %taken.at, i32 %idle.count monotonic
  br label %share
share:
  %known = phi i32 [0, %claim], [%claimed, %count]
  %first = call i32 @llvm.nvvm.shfl.sync.idx.i32(i32 -1, i32 %known, i32 0, i32 31)
  %beyond = add i32 %first, %idle.count
  %runs.out = icmp uge i32 %beyond, %size
  br i1 %is.idle, label %take, label %resume
take:
  %from.here = shl i32 -1, %lane
  %below = xor i32 %from.here, -1
  %idle.below = and i32 %idle, %below
  %rank = call i32 @llvm.ctpop.i32(i32 %idle.below)
  %member = add i32 %first, %rank
  store i32 %member, ptr %work
  %exists = icmp ult i32 %member, %size
  br i1 %exists, label %load, label %resume
load:
  %begins.bit = call i64 @start(ptr %inputs, ptr %outputs, ptr %work)
  %begins = icmp ne i64 %begins.bit, 0
  br label %resume
resume:
  %steps = phi i1 [%runs, %vote], [true, %share], [false, %take], [%begins, %load]
  %drained = phi i1 [%is.drained, %vote], [%runs.out, %share], [%runs.out, %take], [%runs.out, %load]
  br i1 %steps, label %step, label %vote
step:
  %continues.bit = call i64 @advance(ptr %inputs, ptr %outputs, ptr %work)
  %continues = icmp ne i64 %continues.bit, 0
  br label %vote
leave:
  ret void
}

attributes #0 = { alwaysinline nounwind }
attributes #1 = { convergent nounwind "nvvm.maxntid"="$block" $occupancy }
