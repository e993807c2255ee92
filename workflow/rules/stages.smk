# The cached stages. A stage's key is a digest of all that decides its result.


rule mesh:
    """The mesh on which the estimator runs."""
    input:
        needs("mesh"),
    output:
        stored("mesh/{key}/mesh.safetensors"),
    log:
        stored("mesh/{key}/log.txt"),
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("mesh"),
        runtime=minutes("mesh"),
    params:
        script=session.command,
        job=job_name("mesh"),
    shell:
        RUN


rule pretrain:
    """The first training, from random weights."""
    input:
        needs("pretrain"),
    output:
        stored("pretrain/{key}/model.safetensors"),
        stored("pretrain/{key}/state.safetensors"),
    log:
        stored("pretrain/{key}/log.txt"),
    conda:
        ENVIRONMENT
    threads: long_job_threads
    resources:
        mem_mb=megabytes("pretrain"),
        runtime=minutes("pretrain"),
    params:
        script=session.command,
        job=job_name("pretrain"),
    shell:
        RUN


rule estimate:
    """eta_K of the last model, by gradient recovery."""
    input:
        needs("estimate"),
    output:
        stored("estimate/{key}/estimate.safetensors"),
    log:
        stored("estimate/{key}/log.txt"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("estimate"),
        runtime=minutes("estimate"),
    params:
        script=session.command,
        job=job_name("estimate"),
    shell:
        RUN


rule sample:
    """The collocation points of the next training."""
    input:
        needs("sample"),
    output:
        stored("sample/{key}/points.safetensors"),
    log:
        stored("sample/{key}/log.txt"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("sample"),
        runtime=minutes("sample"),
    params:
        script=session.command,
        job=job_name("sample"),
    shell:
        RUN


rule retrain:
    """One iteration's training."""
    input:
        needs("retrain"),
    output:
        stored("retrain/{key}/model.safetensors"),
        stored("retrain/{key}/state.safetensors"),
    log:
        stored("retrain/{key}/log.txt"),
    # With that of `assess`, so that a lone run's short jobs fall within that long one.
    priority: 1
    conda:
        ENVIRONMENT
    threads: long_job_threads
    resources:
        mem_mb=megabytes("retrain"),
        runtime=minutes("retrain"),
    params:
        script=session.command,
        job=job_name("retrain"),
    shell:
        RUN


rule assess:
    """The error estimate that needs no reference."""
    input:
        needs("assess"),
    output:
        stored("assess/{key}/assessment.safetensors"),
    log:
        stored("assess/{key}/log.txt"),
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("assess"),
        runtime=minutes("assess"),
    params:
        script=session.command,
        job=job_name("assess"),
    shell:
        RUN


rule correct:
    """The finite-element correction of the last model, refined until it meets the tolerance."""
    input:
        needs("correct"),
    output:
        stored("correct/{key}/correction.safetensors"),
    log:
        stored("correct/{key}/log.txt"),
    priority: 1
    conda:
        ENVIRONMENT
    threads: long_job_threads
    resources:
        mem_mb=megabytes("correct"),
        runtime=minutes("correct"),
    params:
        script=session.command,
        job=job_name("correct"),
    shell:
        RUN
