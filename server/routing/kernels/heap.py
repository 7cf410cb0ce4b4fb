"""A binary heap for compiled code, in two arrays. Equal keys come out in order of their items."""

from fabroute.server.routing.compiled import Floats, Ints, inner


@inner
def push(keys: Floats, items: Ints, size: int, key: float, item: int) -> int:
    """Returns the new size."""
    place = size
    while place:
        parent = (place - 1) // 2
        if keys[parent] < key or (keys[parent] == key and items[parent] <= item):
            break
        keys[place], items[place], place = keys[parent], items[parent], parent
    keys[place], items[place] = key, item
    return size + 1


@inner
def drop_first(keys: Floats, items: Ints, size: int) -> int:
    """Remove the entry at place 0. Returns the new size."""
    size -= 1
    key, item, place = keys[size], items[size], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        other = child + 1
        if other < size and (
            keys[other] < keys[child] or (keys[other] == keys[child] and items[other] < items[child])
        ):
            child = other
        if keys[child] > key or (keys[child] == key and items[child] >= item):
            break
        keys[place], items[place], place = keys[child], items[child], child
    keys[place], items[place] = key, item
    return size
