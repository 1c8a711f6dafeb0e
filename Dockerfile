# One image for the master, the workers and Airflow. The official Spark images' Python is too old.
FROM python:3.11-slim-bookworm

RUN apt-get update \
 && apt-get install --yes --no-install-recommends openjdk-17-jre-headless procps \
 && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/sparklsh
COPY pyproject.toml README.md ./
COPY sparklsh sparklsh
COPY scripts scripts
RUN python -m venv /opt/spark-env \
 && /opt/spark-env/bin/pip install --no-cache-dir . \
 && PIP_NO_CACHE_DIR=1 scripts/install-airflow /opt/airflow-env

COPY jobs jobs
COPY conf conf
COPY examples examples
RUN useradd --create-home --uid 1000 spark && install -d -o spark /data
USER spark

# Spark's environment comes first, so that spark-submit is the real one.
ENV PATH=/opt/spark-env/bin:$PATH \
    SPARK_HOME=/opt/spark-env/lib/python3.11/site-packages/pyspark \
    PYSPARK_PYTHON=/opt/spark-env/bin/python
