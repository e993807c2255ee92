# The cached stages. A stage's key is a digest of all that decides its result.


rule mesh:
    """The mesh on which the estimator runs."""
    input:
        needs("mesh"),
    output:
        STORE + "mesh/{key}/mesh.safetensors",
    log:
        STORE + "mesh/{key}/log.txt",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("mesh"),
        runtime=minutes("mesh"),
    params:
        script=script("mesh"),
    shell:
        RUN


rule pretrain:
    """The first training, from random weights."""
    input:
        needs("pretrain"),
    output:
        STORE + "pretrain/{key}/model.safetensors",
        STORE + "pretrain/{key}/state.safetensors",
    log:
        STORE + "pretrain/{key}/log.txt",
    conda:
        ENVIRONMENT
    threads: training_threads
    resources:
        mem_mb=megabytes("pretrain"),
        runtime=minutes("pretrain"),
    params:
        script=script("pretrain"),
    shell:
        RUN


rule estimate:
    """eta_K of the last model, by gradient recovery."""
    input:
        needs("estimate"),
    output:
        STORE + "estimate/{key}/estimate.safetensors",
    log:
        STORE + "estimate/{key}/log.txt",
    group:
        "adapt"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("estimate"),
        runtime=minutes("estimate"),
    params:
        script=script("estimate"),
    shell:
        RUN


rule sample:
    """The collocation points of the next training."""
    input:
        needs("sample"),
    output:
        STORE + "sample/{key}/points.safetensors",
    log:
        STORE + "sample/{key}/log.txt",
    group:
        "adapt"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("sample"),
        runtime=minutes("sample"),
    params:
        script=script("sample"),
    shell:
        RUN


rule retrain:
    """One iteration's training."""
    input:
        needs("retrain"),
    output:
        STORE + "retrain/{key}/model.safetensors",
        STORE + "retrain/{key}/state.safetensors",
    log:
        STORE + "retrain/{key}/log.txt",
    conda:
        ENVIRONMENT
    threads: training_threads
    resources:
        mem_mb=megabytes("retrain"),
        runtime=minutes("retrain"),
    params:
        script=script("retrain"),
    shell:
        RUN


rule assess:
    """The error estimate that needs no reference."""
    input:
        needs("assess"),
    output:
        STORE + "assess/{key}/assessment.safetensors",
    log:
        STORE + "assess/{key}/log.txt",
    group:
        "score"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("assess"),
        runtime=minutes("assess"),
    params:
        script=script("assess"),
    shell:
        RUN
