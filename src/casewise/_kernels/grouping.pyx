"""Labels as codes by hashing, and rows by code with a counting sort: linear time, no copy."""

import numpy as np

from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy


cdef inline uint64_t hash_of(const unsigned char* key, Py_ssize_t width) noexcept nogil:
    cdef uint64_t value = 0, word
    cdef Py_ssize_t at = 0
    while at < width:
        word = 0
        if width - at >= 8:
            memcpy(&word, key + at, 8)
        else:
            memcpy(&word, key + at, width - at)
        value = (value ^ word) * 0x9E3779B97F4A7C15ULL
        value ^= value >> 32
        at += 8
    value *= 0xD6E8FEB86659FD93ULL
    return value ^ (value >> 32)


cdef inline bint equal(
    const unsigned char* first, const unsigned char* second, Py_ssize_t width
) noexcept nogil:
    return memcmp(first, second, 8) == 0 if width == 8 else memcmp(first, second, width) == 0


cdef inline Py_ssize_t find(
    const Py_ssize_t* table, Py_ssize_t slots, const unsigned char* labels,
    const unsigned char* key, Py_ssize_t width,
) noexcept nogil:
    """The slot that holds the key's code, or the empty one where it belongs."""
    cdef Py_ssize_t slot = hash_of(key, width) & (slots - 1)
    while table[slot] >= 0 and not equal(labels + table[slot] * width, key, width):
        slot = (slot + 1) & (slots - 1)
    return slot


def encode(const unsigned char[:, ::1] keys, Py_ssize_t[::1] codes):
    """Number the distinct rows of `keys` in order of appearance. Returns those rows."""
    cdef Py_ssize_t n = keys.shape[0], width = keys.shape[1], count = 0, i = 0, slots = 0
    cdef Py_ssize_t slot, code
    cdef Py_ssize_t[::1] table
    cdef unsigned char[:, ::1] labels
    found = np.empty((0, width), np.uint8)
    while i < n:
        slots = max(4 * slots, 256)
        table = np.full(slots, -1, np.intp)
        found, before = np.empty((slots // 2, width), np.uint8), found
        found[:count] = before[:count]
        labels = found
        with nogil:
            for code in range(count):
                table[find(&table[0], slots, &labels[0, 0], &labels[code, 0], width)] = code
            while i < n and 2 * count < slots:
                if i and equal(&keys[i, 0], &keys[i - 1, 0], width):  # labels usually come in runs
                    codes[i] = codes[i - 1]
                else:
                    slot = find(&table[0], slots, &labels[0, 0], &keys[i, 0], width)
                    if table[slot] < 0:
                        memcpy(&labels[count, 0], &keys[i, 0], width)
                        table[slot] = count
                        count += 1
                    codes[i] = table[slot]
                i += 1
    return found[:count].copy()


def sort_by_code(const Py_ssize_t[:] codes, Py_ssize_t count):
    """np.argsort(codes, kind="stable") without the negative codes, and how many have each."""
    cdef Py_ssize_t i
    sizes = np.zeros(count, np.intp)
    cdef Py_ssize_t[::1] tally = sizes
    with nogil:
        for i in range(codes.shape[0]):
            if codes[i] >= 0:
                tally[codes[i]] += 1
    cdef Py_ssize_t[::1] place = np.cumsum(sizes) - sizes
    order = np.empty(sizes.sum(), np.intp)
    cdef Py_ssize_t[::1] rows = order
    with nogil:
        for i in range(codes.shape[0]):
            if codes[i] >= 0:
                rows[place[codes[i]]] = i
                place[codes[i]] += 1
    return order, sizes
