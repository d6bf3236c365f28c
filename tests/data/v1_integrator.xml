<?xml version="1.0" ?>
<Integrator constraintTolerance="1e-05" integrationForceGroups="2147483647" kineticEnergyExpression="0" randomSeed="5" stepSize=".01" type="CustomIntegrator" version="3">
	<GlobalVariables>
		<Variable name="mws_record_7b22696e65727469616c223a2066616c73652c20226e6f697365223a207b2274797065223a20224d697865644e6f697365222c20227061727473223a205b5b312e302c207b2274797065223a202257686974654e6f697365227d5d2c205b322e302c207b2274797065223a20224f554e6f697365222c202270657273697374656e636554696d65223a20302e337d5d5d2c202273706c6974223a2022616c6c227d2c202264696d656e73696f6e73223a20332c2022736368656d65223a20226176657261676564222c2022706572747572626174696f6e73223a207b226669656c64223a207b2274797065223a20224669656c64506572747572626174696f6e222c2022636f6d706f6e656e7473223a205b2273696e287929222c2022312f28312b785e3229222c202230225d2c20227061727469636c6573223a206e756c6c7d2c2022666f726365223a207b2274797065223a2022466f726365506572747572626174696f6e222c2022666f726365223a2022437573746f6d45787465726e616c466f726365222c202267726f7570223a2033317d2c20226b223a207b2274797065223a2022506172616d65746572506572747572626174696f6e222c2022706172616d65746572223a20226b222c202264656c7461223a20302e3030337d7d7d" value="15846492"/>
		<Variable name="mws_dt" value=".01"/>
		<Variable name="mws_memory" value=".45"/>
		<Variable name="mws_temperature" value="1"/>
		<Variable name="mws_friction" value=".75"/>
		<Variable name="mws_unchecked_count" value="0"/>
		<Variable name="mws_s0_start0_0" value="1"/>
		<Variable name="mws_s0_step0_0" value="-1"/>
		<Variable name="mws_s0_step0_1" value="1"/>
		<Variable name="mws_s0_output_0" value=".5773502691896257"/>
		<Variable name="mws_s1_start0_0" value="1"/>
		<Variable name="mws_s1_step0_0" value="-.0327838995179941"/>
		<Variable name="mws_s1_step0_1" value=".25395474984410565"/>
		<Variable name="mws_s1_output_0" value=".1054043757100517"/>
		<Variable name="mws_started" value="1"/>
		<Variable name="mws_p2_force_saved" value="3"/>
	</GlobalVariables>
	<PerDofVariables>
		<mws_temperature_factor>
			<Value x="100" y="100" z="100"/>
			<Value x="200" y="200" z="200"/>
			<Value x="300" y="300" z="300"/>
		</mws_temperature_factor>
		<mws_friction_factor>
			<Value x="1" y="1" z="1"/>
			<Value x="1" y="1" z="1"/>
			<Value x="1" y="1" z="1"/>
		</mws_friction_factor>
		<mws_s0_z0>
			<Value x="-.5344890921115182" y=".3882030202627673" z="-1.1420077159581166"/>
			<Value x="-.7905981231703507" y=".2734062050667685" z="1.2765331101256718"/>
			<Value x=".03660570106733185" y=".39236973324905344" z="-.8495264813881329"/>
		</mws_s0_z0>
		<mws_s1_z0>
			<Value x=".802693844559961" y=".4645492571504747" z="-.6511790276493656"/>
			<Value x="-.467470455456762" y=".6393468454375973" z="1.137369255579504"/>
			<Value x="-.5508160805038061" y=".22449624431224646" z="-.33276155368632276"/>
		</mws_s1_z0>
		<mws_p0_force>
			<Value x="-.019695414936244465" y=".9046043107883536" z="0"/>
			<Value x=".4429326657000831" y=".9486538041169098" z="0"/>
			<Value x=".728062609481152" y=".3452515568449492" z="0"/>
		</mws_p0_force>
		<mws_p0_d1>
			<Value x="-.07462328121354568" y="-.041748748139531444" z="0"/>
			<Value x="-.04719711443481983" y="-.0003455046743945367" z="0"/>
			<Value x=".04404522595737537" y=".017220654273172598" z="0"/>
		</mws_p0_d1>
		<mws_p0_d0>
			<Value x="-.053275891482340014" y=".8858173741255644" z="0"/>
			<Value x=".4216939642044142" y=".9484983270134323" z="0"/>
			<Value x=".7478829611619708" y=".35300085126787684" z="0"/>
		</mws_p0_d0>
		<mws_p1_force>
			<Value x="0" y="0" z="0"/>
			<Value x="-.46529700384016714" y="0" z="0"/>
			<Value x="0" y="0" z="0"/>
		</mws_p1_force>
		<mws_p1_d1>
			<Value x="0" y="0" z="0"/>
			<Value x="-.0406641770244035" y="0" z="0"/>
			<Value x="0" y="0" z="0"/>
		</mws_p1_d1>
		<mws_p1_d0>
			<Value x="0" y="0" z="0"/>
			<Value x="-.4835958835011487" y="0" z="0"/>
			<Value x="0" y="0" z="0"/>
		</mws_p1_d0>
		<mws_p2_force>
			<Value x="-.32473944829614076" y=".01969668849790181" z=".0879964009638153"/>
			<Value x="-.23264850192010003" y="-.4588670791280854" z="-.4100464212030511"/>
			<Value x="1.377112481063314" y="-.8154914919461149" z=".7304720405153138"/>
		</mws_p2_force>
		<mws_p2_d1>
			<Value x="-.08329238932512961" y=".07455645214558564" z=".07855915532798954"/>
			<Value x="-.02033208851225274" y=".054194017017360874" z="-.1447380337954659"/>
			<Value x="-.04569637927101455" y="-.07170285485155137" z="-.023398725305965984"/>
		</mws_p2_d1>
		<mws_p2_d0>
			<Value x="-.36222102349244906" y=".053247091963415344" z=".12334802086141058"/>
			<Value x="-.24179794175061375" y="-.43447977147027295" z="-.47517853641101077"/>
			<Value x="1.3565491103913574" y="-.847757776629313" z=".719942614127629"/>
		</mws_p2_d0>
		<mws_previous>
			<Value x=".8440601962098997" y="-.7040590599884776" z="-.7546305848067059"/>
			<Value x=".16629294899071922" y="-.2983200116352634" z="1.0164169762353508"/>
			<Value x=".09679073279569948" y=".47828711181587846" z=".04678413378817328"/>
		</mws_previous>
		<mws_s0_g0>
			<Value x="-.5344890921115183" y=".3882030202627674" z="-1.1420077159581166"/>
			<Value x="-.7905981231703508" y=".27340620506676844" z="1.2765331101256718"/>
			<Value x=".03660570106733183" y=".39236973324905344" z="-.849526481388133"/>
		</mws_s0_g0>
		<mws_s1_g0>
			<Value x="-.24123099396833675" y="1.196702006254866" z=".14756568763064867"/>
			<Value x="-.2868337093164105" y=".6287647527275457" z="2.1126603270444932"/>
			<Value x=".6263711469963917" y=".7511785893310384" z=".5673538155374303"/>
		</mws_s1_g0>
		<mws_s0_sum0>
			<Value x="2.115529854317194" y="4.048347384775685" z=".9126734236674972"/>
			<Value x="5.518544563434974" y="13.81109928027375" z="6.504400500194472"/>
			<Value x="-8.174964125405657" y="2.0512568472372834" z="-3.936672889394333"/>
		</mws_s0_sum0>
		<mws_s1_sum0>
			<Value x="54.56063560618406" y="-70.32730505627772" z="-123.82912066334308"/>
			<Value x="39.03458347351677" y="-54.30831622236861" z="38.68842162645178"/>
			<Value x="-127.42599243899724" y="129.31464235902794" z="-77.28737028436028"/>
		</mws_s1_sum0>
		<mws_p0_g0_d0>
			<Value x=".45488369265064876" y="4.882851284469678" z="0"/>
			<Value x="3.773004492157158" y="12.103064443304563" z="0"/>
			<Value x="-6.696832821817106" y="-.350344254958908" z="0"/>
		</mws_p0_g0_d0>
		<mws_p0_g1_d0>
			<Value x="-2.462934858691929" y="-1.4449084904064562" z="0"/>
			<Value x="2.8794986417708386" y="-7.7046139975896315" z="0"/>
			<Value x="-11.269676001178214" y="13.218778117370222" z="0"/>
		</mws_p0_g1_d0>
		<mws_p0_g1_d1>
			<Value x=".7655639762759505" y="2.6584630514059207" z="0"/>
			<Value x="3.117874922272461" y="-1.6900039190771121" z="0"/>
			<Value x=".7122640085011618" y="-.23278554701360943" z="0"/>
		</mws_p0_g1_d1>
		<mws_p1_g0_d0>
			<Value x="0" y="0" z="0"/>
			<Value x="12.872561954470157" y="0" z="0"/>
			<Value x="0" y="0" z="0"/>
		</mws_p1_g0_d0>
		<mws_p1_g1_d0>
			<Value x="0" y="0" z="0"/>
			<Value x="-4.178972535088726" y="0" z="0"/>
			<Value x="0" y="0" z="0"/>
		</mws_p1_g1_d0>
		<mws_p1_g1_d1>
			<Value x="0" y="0" z="0"/>
			<Value x="1.1148325697821633" y="0" z="0"/>
			<Value x="0" y="0" z="0"/>
		</mws_p1_g1_d1>
		<mws_p2_g0_d0>
			<Value x="-3.0542886198655226" y="4.486385985600155" z="6.000763727399109"/>
			<Value x="6.436280977234511" y="1.969639363281154" z="2.297161375079119"/>
			<Value x="-9.32489052616475" y="4.869602526100699" z="3.4003759996952323"/>
		</mws_p2_g0_d0>
		<mws_p2_g1_d0>
			<Value x="4.775750402400201" y="-.0213297297756668" z="-2.23937572866111"/>
			<Value x="-2.0894862675459205" y="15.765542272328942" z="-3.9431968979649463"/>
			<Value x="-3.4740607179031167" y="-5.539901493524103" z="10.217096574450668"/>
		</mws_p2_g1_d0>
		<mws_p2_g1_d1>
			<Value x="3.380295690843459" y="-.25804172446302387" z=".7765366689754569"/>
			<Value x=".5574162848884253" y="3.0665233434820944" z="-.7992013980264052"/>
			<Value x="-2.30636473715991" y=".09840338349299578" z="1.599818208311826"/>
		</mws_p2_g1_d1>
	</PerDofVariables>
	<Computations>
		<Computation computationExpression="" computationType="5" computationVariable=""/>
		<Computation computationExpression="mws_started = 0" computationType="6" computationVariable=""/>
		<Computation computationExpression="mws_s0_start0_0*gaussian" computationType="1" computationVariable="mws_s0_z0"/>
		<Computation computationExpression="mws_s1_start0_0*gaussian" computationType="1" computationVariable="mws_s1_z0"/>
		<Computation computationExpression="1" computationType="0" computationVariable="mws_started"/>
		<Computation computationExpression="" computationType="8" computationVariable=""/>
		<Computation computationExpression="vector(sin(_y(x)), 1/(1+_x(x)^2), 0)" computationType="1" computationVariable="mws_p0_force"/>
		<Computation computationExpression="(mws_p0_force - mws_memory*mws_p0_d0)/(1 - mws_memory) - mws_p0_d0" computationType="1" computationVariable="mws_p0_d1"/>
		<Computation computationExpression="(mws_p0_force - mws_memory*mws_p0_d0)/(1 - mws_memory)" computationType="1" computationVariable="mws_p0_d0"/>
		<Computation computationExpression="1" computationType="0" computationVariable="mws_switch31"/>
		<Computation computationExpression="f31" computationType="1" computationVariable="mws_p1_force"/>
		<Computation computationExpression="0" computationType="0" computationVariable="mws_switch31"/>
		<Computation computationExpression="(mws_p1_force - mws_memory*mws_p1_d0)/(1 - mws_memory) - mws_p1_d0" computationType="1" computationVariable="mws_p1_d1"/>
		<Computation computationExpression="(mws_p1_force - mws_memory*mws_p1_d0)/(1 - mws_memory)" computationType="1" computationVariable="mws_p1_d0"/>
		<Computation computationExpression="k" computationType="0" computationVariable="mws_p2_force_saved"/>
		<Computation computationExpression="mws_p2_force_saved - 0.003" computationType="0" computationVariable="k"/>
		<Computation computationExpression="f" computationType="1" computationVariable="mws_p2_force"/>
		<Computation computationExpression="mws_p2_force_saved + 0.003" computationType="0" computationVariable="k"/>
		<Computation computationExpression="(f - mws_p2_force)/0.006" computationType="1" computationVariable="mws_p2_force"/>
		<Computation computationExpression="mws_p2_force_saved" computationType="0" computationVariable="k"/>
		<Computation computationExpression="(mws_p2_force - mws_memory*mws_p2_d0)/(1 - mws_memory) - mws_p2_d0" computationType="1" computationVariable="mws_p2_d1"/>
		<Computation computationExpression="(mws_p2_force - mws_memory*mws_p2_d0)/(1 - mws_memory)" computationType="1" computationVariable="mws_p2_d0"/>
		<Computation computationExpression="mws_memory &gt; 0" computationType="6" computationVariable=""/>
		<Computation computationExpression="mws_s0_output_0*mws_s0_z0 + mws_s1_output_0*mws_s1_z0" computationType="1" computationVariable="mws_previous"/>
		<Computation computationExpression="" computationType="8" computationVariable=""/>
		<Computation computationExpression="gaussian" computationType="1" computationVariable="mws_s0_g0"/>
		<Computation computationExpression="gaussian" computationType="1" computationVariable="mws_s1_g0"/>
		<Computation computationExpression="mws_s0_z0 + (mws_s0_step0_0*mws_s0_z0 + mws_s0_step0_1*mws_s0_g0)" computationType="1" computationVariable="mws_s0_z0"/>
		<Computation computationExpression="mws_s1_z0 + (mws_s1_step0_0*mws_s1_z0 + mws_s1_step0_1*mws_s1_g0)" computationType="1" computationVariable="mws_s1_z0"/>
		<Computation computationExpression="mws_s0_sum0 + mws_s0_z0" computationType="1" computationVariable="mws_s0_sum0"/>
		<Computation computationExpression="mws_s1_sum0 + mws_s1_z0" computationType="1" computationVariable="mws_s1_sum0"/>
		<Computation computationExpression="mws_p0_g0_d0 + mws_s0_g0*mws_p0_d0" computationType="1" computationVariable="mws_p0_g0_d0"/>
		<Computation computationExpression="mws_p0_g1_d0 + mws_s1_g0*mws_p0_d0" computationType="1" computationVariable="mws_p0_g1_d0"/>
		<Computation computationExpression="mws_p0_g1_d1 + mws_s1_g0*mws_p0_d1" computationType="1" computationVariable="mws_p0_g1_d1"/>
		<Computation computationExpression="mws_p1_g0_d0 + mws_s0_g0*mws_p1_d0" computationType="1" computationVariable="mws_p1_g0_d0"/>
		<Computation computationExpression="mws_p1_g1_d0 + mws_s1_g0*mws_p1_d0" computationType="1" computationVariable="mws_p1_g1_d0"/>
		<Computation computationExpression="mws_p1_g1_d1 + mws_s1_g0*mws_p1_d1" computationType="1" computationVariable="mws_p1_g1_d1"/>
		<Computation computationExpression="mws_p2_g0_d0 + mws_s0_g0*mws_p2_d0" computationType="1" computationVariable="mws_p2_g0_d0"/>
		<Computation computationExpression="mws_p2_g1_d0 + mws_s1_g0*mws_p2_d0" computationType="1" computationVariable="mws_p2_g1_d0"/>
		<Computation computationExpression="mws_p2_g1_d1 + mws_s1_g0*mws_p2_d1" computationType="1" computationVariable="mws_p2_g1_d1"/>
		<Computation computationExpression="x + mws_move; mws_move = mws_mu*f + sqrt(mws_mu*mws_2kT)*((1 - mws_memory)*(mws_s0_output_0*mws_s0_z0 + mws_s1_output_0*mws_s1_z0) + mws_memory*mws_previous); mws_mu = dt/(m*mws_gamma); mws_gamma = mws_friction*mws_friction_factor; mws_2kT = 0.01662892523630648*mws_temperature*mws_temperature_factor" computationType="1" computationVariable="x"/>
		<Computation computationExpression="" computationType="3" computationVariable=""/>
	</Computations>
	<Functions/>
</Integrator>
