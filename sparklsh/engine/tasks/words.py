"""The words that set each cluster's texts apart, counted in Spark."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as sf

# Letters, with their marks and digits. Scripts that have no spaces are cut into pairs.
_WORD = r"[\p{IsHan}\p{IsHiragana}\p{IsKatakana}]{1,2}|\p{L}[\p{L}\p{M}\p{N}'’]{1,39}"  # noqa: RUF001
_READ_CHARACTERS = 5000
_LEAST_LIFT = 1.5


def distinctive_words(
    frame: DataFrame, label: Column, text: Column, sizes: dict[int, int], rows: int, count: int
) -> dict[int, list[str]]:
    """For the clusters in `sizes`: words in many of their texts, and in few of all `rows`."""
    words = sf.regexp_extract_all(
        sf.lower(sf.substring(text, 1, _READ_CHARACTERS)), sf.lit(_WORD), 0
    )
    uses = frame.where(label.isNotNull()).select(
        label.alias("cluster"), sf.explode(sf.array_distinct(words)).alias("word")
    )
    counts = uses.groupBy("cluster", "word").count()
    counts = counts.withColumn("overall", sf.sum("count").over(Window.partitionBy("word")) / rows)
    known = frame.sparkSession.createDataFrame(list(sizes.items()), "cluster int, size long")
    share = sf.col("count") / sf.col("size")
    lift = share / sf.col("overall")
    counts = counts.join(sf.broadcast(known), "cluster").where(
        sf.col("count") >= sf.least(sf.lit(2), "size")
    )
    order = Window.partitionBy("cluster").orderBy(
        (share * sf.log(lift)).desc(), share.desc(), "word"
    )
    ranked = counts.where((lift >= _LEAST_LIFT) | (2 * sf.col("size") > rows))
    ranked = ranked.select("cluster", sf.row_number().over(order).alias("rank"), "word")
    found: dict[int, list[str]] = {}
    for cluster, _, word in sorted(ranked.where(sf.col("rank") <= count).collect()):
        found.setdefault(cluster, []).append(word)
    return found
