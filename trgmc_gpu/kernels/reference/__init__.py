"""The kernels in batched torch and Kornia. These run wherever no other form can.

Kornia is imported on first use, since that is slow. Its filters are not used: they are convolutions, which cuDNN may
round to TF32, and each call copies its weights to the device.
"""
