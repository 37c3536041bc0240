; The entry that XLA calls. It answers XLA's one question itself, and passes any other call on to @execute.

define ptr @handler(ptr %frame) {
entry:
  %extension.at = getelementptr i8, ptr %frame, i64 8
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %execute, label %extended
extended:
  %type.at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.at
  %is.query = icmp eq i32 %type, 1
  br i1 %is.query, label %describe, label %execute
describe:  ; XLA asks for the handler's metadata: FFI version 0.3, and no traits.
  %metadata.at = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr i8, ptr %metadata, i64 8
  store <{ i64, ptr, i32, i32, i32 }> <{ i64 24, ptr null, i32 0, i32 3, i32 0 }>, ptr %version.at
  ret ptr null
execute:
  %error = call ptr @execute(ptr %frame)
  ret ptr %error
}
