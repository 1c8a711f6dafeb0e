import numpy as np
import pytest

from sparklsh.saved.preparation.wording import with_shingles

SUBJECT = np.ones(384) / 384**0.5  # at worst, all texts on one subject have one embedding
TOKENS = np.random.default_rng(0).integers(3000, size=6000).tolist()


def cosine(first, second):
    return with_shingles(SUBJECT, first, 256) @ with_shingles(SUBJECT, second, 256)


@pytest.mark.parametrize("shared", [0, 1000, 2000, 2900])
def test_the_cosine_follows_the_share_of_wording_in_common_wherever_it_lies(shared):
    weight = np.sin(np.pi / 4 * (1 - 256 / 3000)) ** 2
    found = cosine(TOKENS[:3000], TOKENS[3000 - shared : 6000 - shared])
    assert found == pytest.approx(1 - weight * (1 - shared / 3000), abs=0.06)


def test_a_text_that_is_just_long_stays_close_to_a_short_copy():
    assert with_shingles(SUBJECT, TOKENS[:280], 256) @ SUBJECT > 0.99


def test_a_repeated_passage_counts_by_its_length():
    repeated = TOKENS[:10] * 100
    assert cosine(repeated + TOKENS[1000:3000], repeated + TOKENS[3000:5000]) < 0.8
    assert cosine(repeated, repeated + TOKENS[1000:1020]) > 0.97
