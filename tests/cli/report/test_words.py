import numpy as np
import pytest

from sparklsh.cli.report.words import vocabulary, words_of

TOPICS = {
    "コーヒー": ["朝のコーヒーが好きです", "コーヒーを飲みたい", "熱いコーヒーはどこ"],
    "手机": ["iPhone手机很好", "我的手机坏了", "买Android手机"],
    "กาแฟ": ["ฉันชอบกาแฟมาก", "กาแฟร้อนหนึ่งแก้ว", "ร้านกาแฟอยู่ไหน"],
    "비밀번호": ["비밀번호를 잊었어요", "비밀번호가 틀려요", "새 비밀번호는 뭐예요"],
    "parcel": ["Where was my parcel?", "The parcel was lost", "My parcel was the last, wasn't it"],
}


@pytest.mark.parametrize(("cluster", "shared"), list(enumerate(TOPICS)))
def test_the_first_word_is_the_one_that_a_clusters_texts_share(cluster, shared):
    texts = [text for texts in TOPICS.values() for text in texts]
    words = vocabulary(np.arange(15) // 3, texts, np.full(5, 3), 6, 6).distinctive
    assert words[cluster] == [shared]


def test_texts_without_words_give_none():
    assert vocabulary(np.array([0, 1]), ["12", "the ?"], np.array([1, 1]), 6, 6) == ({}, {})


def test_a_word_that_all_clusters_use_is_common_but_not_distinctive():
    texts = ["card lost", "card lost today", "card fee", "card fee again"]
    found = vocabulary(np.array([0, 0, 1, 1]), texts, np.array([2, 2]), 6, 2)
    assert found.distinctive == {0: ["lost"], 1: ["fee"]}
    assert found.common == {0: ["card", "lost"], 1: ["card", "fee"]}


@pytest.mark.parametrize(
    "text",
    [
        "fish &amp; chips https://t.co/xYz",
        "fish &amp;amp; chips pic.twitter.com/abc www.example.org",
        '<div class="post"><style>p {color: red}</style>fish&nbsp;<b>chips</b><a href="cut',
    ],
)
def test_links_tags_and_entities_are_no_words(text):
    assert words_of(text) == {"fish", "chips"}
