"""The grouping kernels hash labels and sort rows by code, in linear time and with no copy."""

import numpy as np

from cpython.object cimport PyObject
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memcpy


cdef extern from "simd.h" nogil:
    void fetch "CW_PREFETCH"(const void* address)

cdef enum:
    AHEAD = 12  # keys to prefetch by
    CACHED_SLOTS = 1 << 16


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
    """Return the slot that holds the key's code, or the empty one where it belongs."""
    cdef Py_ssize_t slot = hash_of(key, width) & (slots - 1)
    while table[slot] >= 0 and not equal(labels + table[slot] * width, key, width):
        slot = (slot + 1) & (slots - 1)
    return slot


cdef inline bint precedes(
    const unsigned char* first, const unsigned char* second, Py_ssize_t width
) noexcept nogil:
    """Compare two keys as integers if they have an integer's width, and otherwise as text."""
    if width == 8:
        return (<const int64_t*>first)[0] < (<const int64_t*>second)[0]
    if width == 4:
        return (<const int32_t*>first)[0] < (<const int32_t*>second)[0]
    return memcmp(first, second, width) < 0


cdef Py_ssize_t encode_ascending(
    const unsigned char* keys, Py_ssize_t n, Py_ssize_t width, Py_ssize_t* codes
) noexcept nogil:
    """Code sorted keys without a table. Return the number of codes, or 0 if they are unsorted."""
    cdef Py_ssize_t code = 0, i
    codes[0] = 0
    for i in range(1, n):
        if not equal(keys + (i - 1) * width, keys + i * width, width):
            if not precedes(keys + (i - 1) * width, keys + i * width, width):
                return 0
            code += 1
        codes[i] = code
    return code + 1


cdef inline void look_ahead(
    const Py_ssize_t* table, Py_ssize_t slots, const unsigned char* labels,
    const unsigned char* key, Py_ssize_t width,
) noexcept nogil:
    """Fetch a later key's slot, and the label in the slot that an earlier call fetched."""
    cdef Py_ssize_t code = table[hash_of(key + AHEAD * width, width) & (slots - 1)]
    fetch(labels + max(code, 0) * width)
    fetch(table + (hash_of(key + 2 * AHEAD * width, width) & (slots - 1)))


def encode(const unsigned char[:, ::1] keys, Py_ssize_t[::1] codes):
    """Number the distinct rows of `keys` in order of appearance. Return each one's first row."""
    cdef Py_ssize_t n = keys.shape[0], width = keys.shape[1], count = 0, i = 0, slots = 0
    cdef Py_ssize_t slot, code
    cdef Py_ssize_t[::1] table, places
    cdef unsigned char[:, ::1] labels
    if n:
        with nogil:
            count = encode_ascending(&keys[0, 0], n, width, &codes[0])
        i = n if count else 0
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
                    if slots > CACHED_SLOTS and i + 2 * AHEAD < n:
                        look_ahead(&table[0], slots, &labels[0, 0], &keys[i, 0], width)
                    slot = find(&table[0], slots, &labels[0, 0], &keys[i, 0], width)
                    if table[slot] < 0:
                        memcpy(&labels[count, 0], &keys[i, 0], width)
                        table[slot] = count
                        count += 1
                    codes[i] = table[slot]
                i += 1
    firsts = np.empty(count + 1, np.intp)
    places, code = firsts, 0
    with nogil:
        for i in range(n):
            places[code] = i
            code += codes[i] == code
    return firsts[:count]


def hash_objects(const Py_ssize_t[::1] addresses, Py_ssize_t[::1] hashes):
    """Hash each object of an array, given the objects' addresses."""
    cdef Py_ssize_t n = addresses.shape[0], i
    for i in range(n):
        fetch(<const void*>addresses[min(i + 2 * AHEAD, n - 1)])
        hashes[i] = hash(<object><PyObject*>addresses[i])


def match_labels(
    const Py_ssize_t[::1] addresses, const Py_ssize_t[::1] labels, const Py_ssize_t[::1] codes
):
    """Tell whether every object is, or equals, the one at labels[its code]."""
    cdef Py_ssize_t n = addresses.shape[0], i, soon
    for i in range(n):
        fetch(&labels[codes[min(i + 2 * AHEAD, n - 1)]])
        soon = min(i + AHEAD, n - 1)
        if addresses[soon] != labels[codes[soon]]:
            fetch(<const void*>addresses[soon])
            fetch(<const void*>labels[codes[soon]])
        if addresses[i] != labels[codes[i]] and not (
            <object><PyObject*>labels[codes[i]] == <object><PyObject*>addresses[i]
        ):
            return False
    return True


def runs_of(const Py_ssize_t[:] codes, Py_ssize_t count):
    """Return the offsets of the codes' runs if they ascend from 0 with no gap, or else None."""
    cdef Py_ssize_t n = codes.shape[0], i = 0, code = -1
    offsets = np.empty(count + 1, np.intp)
    cdef Py_ssize_t[::1] starts = offsets
    with nogil:
        while i < n and codes[i] >= 0 and 0 <= codes[i] - code <= 1:
            starts[code + 1] = i
            code = codes[i]
            i += 1
    starts[count] = n
    return offsets if i == n and code == count - 1 else None


def sort_by_code(const Py_ssize_t[:] codes, Py_ssize_t count):
    """Return the stable argsort of the codes that are not negative, and the count of each."""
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
