from cranbench.bench.cli import main

raise SystemExit(main())
