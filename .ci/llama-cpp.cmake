# The tests need only llama.cpp's own library, and run it on small models. Leaving out the rest, and
# most optimization, cuts the build to a fraction of its time.
set(LLAMA_BUILD_COMMON OFF)
set(CMAKE_CXX_FLAGS_RELEASE "-O0 -DNDEBUG")
