import numpy as np
import pytest

from sparklsh.report.words import distinctive_words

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
    words = distinctive_words(np.arange(15) // 3, texts, np.full(5, 3), 6)
    assert words[cluster] == [shared]


def test_texts_without_words_give_none():
    assert distinctive_words(np.array([0, 1]), ["12", "the ?"], np.array([1, 1]), 6) == {}
