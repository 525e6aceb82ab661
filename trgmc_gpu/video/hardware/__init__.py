"""Decoding with NVDEC and encoding with NVENC, so that frames stay in device memory."""
