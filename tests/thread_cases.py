"""Runs work on a chosen number of threads, on any machine, and proves that they took part."""

import threading
from contextlib import contextmanager

import pytest

from pp_netsafe.simd import threads

_PATIENCE_S = 60  # only ends a test that would otherwise hang


@contextmanager
def on_threads(count):
    """Spread even small work over `count` threads, and fail unless several really shared some.

    A quick thread could take every range. So the first to take one waits until another has too.
    """
    take, takers, changed = threads._next, {}, threading.Condition()

    def take_in_company(ranges):
        with changed:
            if span := take(ranges):
                # Holding `ranges` keeps its id from being used again.
                _, own = takers.setdefault(id(ranges), (ranges, set()))
                own.add(threading.get_ident())
                changed.notify_all()
                assert changed.wait_for(lambda: len(own) > 1 or not ranges, _PATIENCE_S)
        return span

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "_WORK_FOR_THREADS", 1)
        patch.setattr(threads, "thread_count", lambda: count)
        patch.setattr(threads, "_next", take_in_company)
        yield
    assert any(len(own) > 1 for _, own in takers.values()) == (count > 1)
