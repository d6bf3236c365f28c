<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="2" y="0" z="0"/>
		<B x="0" y="2" z="0"/>
		<C x="0" y="0" z="2"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="2"/>
		<Particle mass="2"/>
		<Particle mass="2"/>
	</Particles>
	<Constraints/>
	<Forces>
		<Force energy="k*(x^2+y^2+z^2)/2" forceGroup="0" name="CustomExternalForce" type="CustomExternalForce" version="1">
			<PerParticleParameters/>
			<GlobalParameters>
				<Parameter default="3" name="k"/>
			</GlobalParameters>
			<Particles>
				<Particle index="0"/>
				<Particle index="1"/>
				<Particle index="2"/>
			</Particles>
		</Force>
		<Force energy="mws_switch31*perturbation" forceGroup="31" name="mws_switch31" type="CustomCVForce" version="0">
			<GlobalParameters>
				<Parameter default="0" name="mws_switch31"/>
			</GlobalParameters>
			<EnergyParameterDerivatives/>
			<CollectiveVariables>
				<CollectiveVariable name="perturbation">
					<Force energy="x^2" forceGroup="0" name="CustomExternalForce" type="CustomExternalForce" version="1">
						<PerParticleParameters/>
						<GlobalParameters/>
						<Particles>
							<Particle index="1"/>
						</Particles>
					</Force>
				</CollectiveVariable>
			</CollectiveVariables>
			<Functions/>
		</Force>
	</Forces>
</System>
