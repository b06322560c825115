"""Vector code, written as LLVM where the compiler would not vectorise or unroll by itself."""
