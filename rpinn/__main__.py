from rpinn.cli import main

raise SystemExit(main())
