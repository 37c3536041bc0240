; What every kernel shares: the call from XLA, its threads, and the refilling of lanes.
; Byte offsets are those of xla/ffi/api/c_api.h, and are the same in FFI 0.3 to 0.5.
; What differs between systems is added by host.py.

; The next unclaimed member, the number of members, how many to claim at once, inputs, outputs,
; the count of interrupts when it began, and whether one has stopped it.
%job = type { i64, i64, i64, ptr, ptr, i64, i64 }

@jaxode_threads = external global i64
@no_memory = private constant [56 x i8] c"jaxode could not get memory or a thread for its kernel.\00"
@jaxode_interrupts = external global i64
@jaxode_pythons_handler = external global ptr
@interrupted = private constant [41 x i8] c"Ctrl-C stopped jaxode's kernel part way.\00"

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare ptr @jaxode_should_stop(ptr)
declare ptr @PyOS_getsig(i32)
declare ptr @PyOS_setsig(i32, ptr)
declare i64 @llvm.smin.i64(i64, i64)
declare i64 @llvm.smax.i64(i64, i64)
declare ptr @llvm.ptrmask.p0.i64(ptr, i64)

define internal void @on_interrupt(i32 %signal) {
  atomicrmw add ptr @jaxode_interrupts, i64 1 monotonic
  %next = load ptr, ptr @jaxode_pythons_handler
  call void %next(i32 %signal)
  ret void
}

; Get in front of Python's handler of SIGINT, which a notebook puts back for each cell. Leave any other alone.
define internal void @listen() {
entry:
  %current = call ptr @PyOS_getsig(i32 2)
  %pythons = load ptr, ptr @jaxode_pythons_handler
  %is.pythons = icmp eq ptr %current, %pythons
  br i1 %is.pythons, label %install, label %leave
install:
  call ptr @PyOS_setsig(i32 2, ptr @on_interrupt)
  br label %leave
leave:
  ret void
}

; Tell whether an interrupt that this thread has not yet seen ends the job.
define internal i1 @stops(ptr %job, ptr %seen) {
entry:
  %count = load volatile i64, ptr @jaxode_interrupts
  %known = load i64, ptr %seen
  %is.new = icmp ne i64 %count, %known
  br i1 %is.new, label %ask, label %go.on
ask:
  store i64 %count, ptr %seen
  %thread = call ptr @spawn(ptr @jaxode_should_stop, ptr null, i64 8388608)
  %created = icmp ne ptr %thread, null
  br i1 %created, label %hear, label %go.on
hear:
  %answer = call i32 @join(ptr %thread)
  %yes = icmp ne i32 %answer, 0
  br i1 %yes, label %stop, label %go.on
stop:
  %stopped.at = getelementptr %job, ptr %job, i64 0, i32 6
  store i64 1, ptr %stopped.at
  ret i1 true
go.on:
  ret i1 false
}

; Return the next member of this thread's range, claiming a new range when it is used up.
define internal i64 @claim(ptr %job, ptr %next, ptr %end) {
entry:
  %member = load i64, ptr %next
  %limit = load i64, ptr %end
  %empty = icmp eq i64 %member, %limit
  br i1 %empty, label %refill, label %take
refill:
  %chunk.at = getelementptr %job, ptr %job, i64 0, i32 2
  %chunk = load i64, ptr %chunk.at
  %first = atomicrmw add ptr %job, i64 %chunk monotonic
  %last = add i64 %first, %chunk
  store i64 %last, ptr %end
  br label %take
take:
  %taken = phi i64 [%member, %entry], [%first, %refill]
  %following = add i64 %taken, 1
  store i64 %following, ptr %next
  ret i64 %taken
}

; Store the results of the lanes in %done. Return when they should be refilled: at once, or after a
; member that had phases up to half its life later, so that lanes fall into step and branch alike.
define internal i64 @unload(ptr %inputs, ptr %outputs, ptr %work, ptr %births, i64 %done, i64 %due) {
entry:
  %clock = call i64 @clock(ptr %work)
  br label %test
test:
  %waiting = phi i64 [%done, %entry], [%rest, %visit]
  %deadline = phi i64 [%due, %entry], [%sooner, %visit]
  %more = icmp ne i64 %waiting, 0
  br i1 %more, label %visit, label %leave
visit:
  %lane = call i64 @llvm.cttz.i64(i64 %waiting, i1 true)
  %phased = call i64 @finish(ptr %inputs, ptr %outputs, ptr %work, i64 %lane)
  %birth.at = getelementptr i64, ptr %births, i64 %lane
  %birth = load i64, ptr %birth.at
  %age = sub i64 %clock, %birth
  %scaled = mul i64 %age, %phased
  %wait = udiv i64 %scaled, 2
  %until = add i64 %clock, %wait
  %sooner = call i64 @llvm.smin.i64(i64 %deadline, i64 %until)
  %less = sub i64 %waiting, 1
  %rest = and i64 %waiting, %less
  br label %test
leave:
  ret i64 %deadline
}

; How many passes this thread has made.
define internal i64 @clock(ptr %work) {
  %clock.at = getelementptr i8, ptr %work, i64 $clock
  %clock = load i64, ptr %clock.at
  ret i64 %clock
}

define internal ptr @worker(ptr %job) {
entry:
  %modes = call i64 @flush_subnormals()  ; As XLA does. Not every system's threads inherit that.
  %births = alloca [$lanes x i64]
  %next = alloca i64
  %end = alloca i64
  store i64 0, ptr %next
  store i64 0, ptr %end
  %seen = alloca i64
  %interrupts.at = getelementptr %job, ptr %job, i64 0, i32 5
  %interrupts = load i64, ptr %interrupts.at
  store i64 %interrupts, ptr %seen
  %size.at = getelementptr %job, ptr %job, i64 0, i32 1
  %size = load i64, ptr %size.at
  %inputs.at = getelementptr %job, ptr %job, i64 0, i32 3
  %inputs = load ptr, ptr %inputs.at
  %outputs.at = getelementptr %job, ptr %job, i64 0, i32 4
  %outputs = load ptr, ptr %outputs.at
  %heap = call ptr @calloc(i64 $workspace, i64 1)
  %padded = getelementptr i8, ptr %heap, i64 63
  %work = call ptr @llvm.ptrmask.p0.i64(ptr %padded, i64 -64)
  %failed = icmp eq ptr %heap, null
  br i1 %failed, label %leave, label %touch
touch:  ; Have each page of the vectors mapped. Until it is, a load from it for no lane takes hundreds of cycles.
  %page = phi i64 [0, %entry], [%next.page, %touch]
  %page.at = getelementptr i8, ptr %work, i64 %page
  store volatile i8 0, ptr %page.at
  %next.page = add i64 %page, 4096
  %untouched = icmp ult i64 %next.page, $vectors
  br i1 %untouched, label %touch, label %fill
fill:  ; Give a member to the lowest vacant lane.
  %held = phi i64 [0, %touch], [%held, %trivial], [%filled, %load], [%left, %harvest]
  %vacant = xor i64 %held, -1
  %lane = call i64 @llvm.cttz.i64(i64 %vacant, i1 true)
  %room = icmp ult i64 %lane, $lanes
  br i1 %room, label %fetch, label %check
fetch:
  %member = call i64 @claim(ptr %job, ptr %next, ptr %end)
  %exists = icmp slt i64 %member, %size
  br i1 %exists, label %load, label %check
load:
  %member.at = getelementptr i64, ptr %work, i64 %lane
  store i64 %member, ptr %member.at
  %birth = call i64 @clock(ptr %work)
  %birth.at = getelementptr i64, ptr %births, i64 %lane
  store i64 %birth, ptr %birth.at
  %bit = shl i64 1, %lane
  %filled = or i64 %held, %bit
  %running = call i64 @start(ptr %inputs, ptr %outputs, ptr %work, i64 %lane)
  %at.once = icmp eq i64 %running, 0
  br i1 %at.once, label %trivial, label %fill
trivial:
  call i64 @finish(ptr %inputs, ptr %outputs, ptr %work, i64 %lane)
  br label %fill
check:
  %idle = icmp eq i64 %held, 0
  br i1 %idle, label %leave, label %run
run:
  %occupied = phi i64 [%held, %check], [%left, %harvest]
  %due = phi i64 [9223372036854775807, %check], [%deadline, %harvest]
  %known = load i64, ptr %seen
  %done = call i64 @advance(ptr %inputs, ptr %outputs, ptr %work, i64 %occupied, i64 %due, i64 %known)
  %stops = call i1 @stops(ptr %job, ptr %seen)
  br i1 %stops, label %leave, label %harvest
harvest:
  %deadline = call i64 @unload(ptr %inputs, ptr %outputs, ptr %work, ptr %births, i64 %done, i64 %due)
  %left = xor i64 %occupied, %done
  %now = call i64 @clock(ptr %work)
  %early = icmp slt i64 %now, %deadline
  %busy = icmp ne i64 %left, 0
  %patient = and i1 %early, %busy
  br i1 %patient, label %run, label %fill
leave:
  call void @free(ptr %heap)
  call void @set_modes(i64 %modes)
  ret ptr null
}

; Run the job on up to %threads threads, the caller's among them if its stack is sure to suffice.
define internal void @spread(ptr %job, i64 %threads) {
entry:
  %handles = alloca [1024 x ptr]
  %wanted = sub i64 %threads, $borrow
  br label %spawn
spawn:
  %started = phi i64 [0, %entry], [%one.more, %create]
  %short = icmp slt i64 %started, %wanted
  br i1 %short, label %create, label %own
create:
  %handle.at = getelementptr ptr, ptr %handles, i64 %started
  %handle = call ptr @spawn(ptr @worker, ptr %job, i64 $stack)
  store ptr %handle, ptr %handle.at
  %one.more = add i64 %started, 1
  %created = icmp ne ptr %handle, null
  br i1 %created, label %spawn, label %own
own:
  br i1 $borrow, label %join.in, label %wait
join.in:
  call ptr @worker(ptr %job)
  br label %wait
wait:
  %joined = phi i64 [0, %own], [0, %join.in], [%one.less, %join]
  %left = icmp slt i64 %joined, %started
  br i1 %left, label %join, label %leave
join:
  %thread.at = getelementptr ptr, ptr %handles, i64 %joined
  %thread = load ptr, ptr %thread.at
  call i32 @join(ptr %thread)
  %one.less = add i64 %joined, 1
  br label %wait
leave:
  ret void
}

define internal ptr @execute(ptr %frame) {
entry:
  %job = alloca %job, align 64
  %error = alloca { i64, ptr, ptr, i32 }
  %inputs.at = getelementptr i8, ptr %frame, i64 72
  %inputs = load ptr, ptr %inputs.at
  %outputs.at = getelementptr i8, ptr %frame, i64 112
  %outputs = load ptr, ptr %outputs.at
  %layout.buffer = load ptr, ptr %inputs
  %layout.at = getelementptr i8, ptr %layout.buffer, i64 24
  %layout = load ptr, ptr %layout.at
  %size.32 = load i32, ptr %layout
  %size = zext i32 %size.32 to i64
  ; No more threads than can fill their lanes. Ranges are short enough to balance the load.
  %cap = load i64, ptr @jaxode_threads
  %rounded = add i64 %size, $lanes
  %rounded.up = sub i64 %rounded, 1
  %groups = udiv i64 %rounded.up, $lanes
  %useful = call i64 @llvm.smin.i64(i64 %groups, i64 %cap)
  %bounded = call i64 @llvm.smin.i64(i64 %useful, i64 1024)
  %threads = call i64 @llvm.smax.i64(i64 %bounded, i64 1)
  %share = udiv i64 %groups, %threads
  %eighth = lshr i64 %share, 3
  %capped = call i64 @llvm.smin.i64(i64 %eighth, i64 128)
  %chunk = call i64 @llvm.smax.i64(i64 %capped, i64 1)
  %job.1 = insertvalue %job zeroinitializer, i64 %size, 1
  %job.2 = insertvalue %job %job.1, i64 %chunk, 2
  %job.3 = insertvalue %job %job.2, ptr %inputs, 3
  %job.4 = insertvalue %job %job.3, ptr %outputs, 4
  call void @listen()
  %interrupts = load volatile i64, ptr @jaxode_interrupts
  %job.5 = insertvalue %job %job.4, i64 %interrupts, 5
  store %job %job.5, ptr %job
  call void @spread(ptr %job, i64 %threads)
  %stopped.at = getelementptr %job, ptr %job, i64 0, i32 6
  %stopped = load i64, ptr %stopped.at
  %ran = icmp eq i64 %stopped, 0
  %claimed = load i64, ptr %job
  %all.claimed = icmp sge i64 %claimed, %size
  %complete = and i1 %all.claimed, %ran
  br i1 %complete, label %succeed, label %fail
succeed:
  ret ptr null
fail:  ; XLA_FFI_Error_Create, with the code RESOURCE_EXHAUSTED or CANCELLED.
  %cause = select i1 %ran, { i64, ptr, ptr, i32 } { i64 28, ptr null, ptr @no_memory, i32 8 },
                           { i64, ptr, ptr, i32 } { i64 28, ptr null, ptr @interrupted, i32 1 }
  store { i64, ptr, ptr, i32 } %cause, ptr %error
  %api.at = getelementptr i8, ptr %frame, i64 16
  %api = load ptr, ptr %api.at
  %create.at = getelementptr i8, ptr %api, i64 48
  %create = load ptr, ptr %create.at
  %result = call ptr %create(ptr %error)
  ret ptr %result
}
