# What users see. Snakemake deletes the outputs of a job that it runs, so none of them is a folder,
# in which a person may keep files. `folder` ends with a slash.
RUN_FOLDER = r"results/.+/seed_\d+/"


rule evaluate:
    """One iteration's errors, model and VTK files."""
    input:
        needs("evaluate"),
    output:
        "{folder}metrics.json",
        "{folder}model.safetensors",
        "{folder}points.vtu",
        "{folder}solution.vtu",
        "{folder}history.csv",
    log:
        "{folder}.evaluate.log",
    wildcard_constraints:
        folder=RUN_FOLDER + r"iter_\d+/",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("evaluate"),
        runtime=minutes("evaluate"),
    params:
        script=session.command,
        job=job_name("evaluate"),
    shell:
        RUN


rule finish:
    """A run's metrics, history and ParaView series."""
    input:
        needs("finish"),
    output:
        "{folder}metrics.json",
        "{folder}history.csv",
        "{folder}mesh.vtu",
        "{folder}solution.pvd",
        "{folder}estimator.pvd",
        "{folder}points.pvd",
    log:
        "{folder}.finish.log",
    wildcard_constraints:
        folder=RUN_FOLDER,
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("finish"),
        runtime=minutes("finish"),
    params:
        script=session.command,
        job=job_name("finish"),
    shell:
        RUN


rule figures:
    """A run's pictures."""
    input:
        needs("figures"),
    output:
        report(
            "{folder}figures/solution.png",
            caption="../report/figures.rst",
            category="Runs",
            labels=labels,
        ),
    log:
        "{folder}.figures.log",
    wildcard_constraints:
        folder=RUN_FOLDER,
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("figures"),
        runtime=minutes("figures"),
    params:
        script=session.command,
        job=job_name("figures"),
    shell:
        RUN


rule compare:
    """Pictures that set the runs of one problem side by side."""
    input:
        needs("compare"),
    output:
        report(
            "{folder}figures/convergence.png",
            caption="../report/compare.rst",
            category="Comparisons",
            labels=labels,
        ),
    log:
        "{folder}.compare.log",
    wildcard_constraints:
        folder="results/[^/]+/[^/]+/",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("compare"),
        runtime=minutes("compare"),
    params:
        script=session.command,
        job=job_name("compare"),
    shell:
        RUN


rule summary:
    """The study's tables."""
    input:
        needs("summary"),
    output:
        report("{folder}summary.csv", caption="../report/summary.rst", category="Summary"),
        "{folder}tables.md",
        "{folder}tables.tex",
    log:
        "{folder}.summary.log",
    wildcard_constraints:
        folder="results/[^/]+/",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("summary"),
        runtime=minutes("summary"),
    params:
        script=session.command,
        job=job_name("summary"),
    shell:
        RUN


rule page:
    """The study on one page."""
    input:
        needs("page"),
    output:
        report("{folder}report.html", caption="../report/report.rst", category="Summary"),
    log:
        "{folder}.page.log",
    wildcard_constraints:
        folder="results/[^/]+/",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=megabytes("page"),
        runtime=minutes("page"),
    params:
        script=session.command,
        job=job_name("page"),
    shell:
        RUN
