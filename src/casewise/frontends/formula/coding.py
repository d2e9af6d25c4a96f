"""Decide which factors of each term get contrasts, and which get a column for each level.

A factor's full coding spans its contrasts and a constant. So a term spans a sum of effects, each
a product of its numeric variables and of the contrasts of some of its factors. An effect is
written as the bit mask of those variables.
"""

from collections.abc import Iterator
from itertools import count

from casewise.frontends.formula.algebra import Term, TermList, mask_of

Block = tuple[Term, int]  # variables to multiply, and the mask of the factors coded in full


def blocks_in_r(terms: TermList, factors: int) -> list[Block]:
    """Apply R's rule: a factor gets contrasts if the rest of its term is within an earlier term."""
    masks, blocks = [mask_of(term) for term in terms.terms], []
    earlier = {0}
    for term, mask in zip(terms.terms, masks, strict=True):
        rests = {bit: mask ^ bit for bit in _bits(term, factors)}
        full = sum(
            bit
            for bit, rest in rests.items()
            if rest not in earlier and all(rest & ~other for other in earlier)
        )
        blocks.append((term, full))
        earlier.add(mask)
    # With no intercept, the first factor of all stands in for it.
    for place, (term, full) in enumerate(blocks if not terms.intercept else ()):
        if bits := _bits(term, factors):
            blocks[place] = term, full | min(bits)
            break
    return blocks


def blocks_of_full_rank(terms: TermList, factors: int) -> list[Block]:
    """Code each term so that it adds only the effects that no earlier term spans."""
    spanned, blocks = {0} if terms.intercept else set(), []
    for term in terms.terms:
        new = [
            effect for effect in effects((term, mask_of(term) & factors)) if effect not in spanned
        ]
        spanned.update(new)
        for mask, full in _merged(sorted(new, key=int.bit_count), _bits(term, factors)):
            blocks.append((tuple(place for place in term if mask >> place & 1), full))
    return blocks


def span(blocks: list[Block], intercept: bool) -> set[int]:
    return {effect for block in blocks for effect in effects(block)} | ({0} if intercept else set())


def effects(block: Block) -> Iterator[int]:
    term, full = block
    masks = [mask_of(term)]
    for bit in _bits(term, full):
        masks = [mask for effect in masks for mask in (effect, effect ^ bit)]
    return iter(masks)


def _bits(term: Term, among: int) -> list[int]:
    return [1 << place for place in term if among >> place & 1]


def _merged(new: list[int], factor_bits: list[int]) -> list[tuple[int, int]]:
    """Merge each block with its product by a factor's contrasts, by coding that factor in full."""
    born: dict[tuple[int, int], int] = {}
    clock = count()
    for mask in new:
        full = 0
        while partners := [
            (born[mask ^ bit, full], bit)
            for bit in factor_bits
            if mask & bit & ~full and (mask ^ bit, full) in born
        ]:
            bit = min(partners)[1]
            del born[mask ^ bit, full]
            full |= bit
        born[mask, full] = next(clock)
    return list(born)
