"""In Spark's own environment, `spark_peer.py FILE COLUMNS L2` prints the seconds and the fit."""

import json
import os
import sys
import time

from pyspark.ml.classification import LogisticRegression
from pyspark.sql import SparkSession

os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
file, columns, l2 = sys.argv[1:]
settings = {"spark.ui.enabled": "false", "spark.driver.memory": "4g", "spark.log.level": "ERROR"}
spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
samples = spark.read.format("libsvm").option("numFeatures", columns).load(file)
samples = samples.repartition(2).cache()
samples.count()
model = LogisticRegression(regParam=float(l2), standardization=False, maxIter=1000)
model.fit(samples, {model.maxIter: 10})  # lets the JVM compile
began = time.perf_counter()
fit = model.fit(samples)
seconds = time.perf_counter() - began
print(json.dumps([seconds, [*fit.coefficients.toArray(), fit.intercept]]))
