; An FFI handler that copies equal parts of its second operand to its results. The first operand gives the elements in
; a part, and the bytes in an element. Byte offsets are those of xla/ffi/api/c_api.h, as in the kernels' runtime.

declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define internal ptr @data(ptr %buffers, i64 %position) {
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %position
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr i8, ptr %buffer, i64 24
  %data = load ptr, ptr %data.at
  ret ptr %data
}

define internal ptr @execute(ptr %frame) {
entry:
  %inputs.at = getelementptr i8, ptr %frame, i64 72
  %inputs = load ptr, ptr %inputs.at
  %count.at = getelementptr i8, ptr %frame, i64 96
  %count = load i64, ptr %count.at
  %outputs.at = getelementptr i8, ptr %frame, i64 112
  %outputs = load ptr, ptr %outputs.at
  %sizes.at = call ptr @data(ptr %inputs, i64 0)
  %sizes.32 = load <2 x i32>, ptr %sizes.at, align 4
  %sizes = zext <2 x i32> %sizes.32 to <2 x i64>
  %elements = extractelement <2 x i64> %sizes, i64 0
  %width = extractelement <2 x i64> %sizes, i64 1
  %bytes = mul i64 %elements, %width
  %whole = call ptr @data(ptr %inputs, i64 1)
  br label %copy
copy:
  %part = phi i64 [0, %entry], [%next, %copy]
  %offset = mul i64 %part, %bytes
  %source = getelementptr i8, ptr %whole, i64 %offset
  %target = call ptr @data(ptr %outputs, i64 %part)
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %source, i64 %bytes, i1 false)
  %next = add i64 %part, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %copy, label %leave
leave:
  ret ptr null
}
